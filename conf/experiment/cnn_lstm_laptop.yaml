# @package _global_
# A forecaster in minutes on one core.
defaults:
  - override /model: cnn_lstm
trainer:
  accelerator: cpu
  max_epochs: 16
