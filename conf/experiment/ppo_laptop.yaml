# @package _global_
# An agent in minutes on one core.
defaults:
  - override /data: file
  - override /model: ppo
case: feeder14
trainer:
  accelerator: cpu
  max_time: 10min
