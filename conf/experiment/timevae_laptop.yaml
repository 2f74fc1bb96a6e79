# @package _global_
# A generator in minutes on one core.
defaults:
  - override /model: timevae
trainer:
  accelerator: cpu
  max_epochs: 20
