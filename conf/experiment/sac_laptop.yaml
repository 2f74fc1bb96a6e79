# @package _global_
# A frequency controller in minutes on one core.
defaults:
  - override /data: file
  - override /model: sac
system: island
trainer:
  accelerator: cpu
  max_time: 10min
