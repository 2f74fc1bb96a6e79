# @package _global_
# A forecaster in minutes on one core.
defaults:
  - override /model: cnn
trainer:
  accelerator: cpu
  max_epochs: 16
