# @package _global_
# A compensator in minutes on one core.
defaults:
  - override /data: file
  - override /model: delay_lstm
system: pv_feeder
trainer:
  accelerator: cpu
  max_time: '00:00:05:00'
