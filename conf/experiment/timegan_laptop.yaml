# @package _global_
# A generator in minutes on one core.
defaults:
  - override /model: timegan
trainer:
  accelerator: cpu
  max_epochs: 20
