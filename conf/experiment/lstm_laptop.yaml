# @package _global_
# A forecaster in minutes on one core.
defaults:
  - override /model: lstm
trainer:
  accelerator: cpu
  max_epochs: 16
