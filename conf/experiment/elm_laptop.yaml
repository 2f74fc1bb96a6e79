# @package _global_
# A forecaster in minutes on one core.
defaults:
  - override /model: elm
model: {samples: 1000}
