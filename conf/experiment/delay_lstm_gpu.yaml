# @package _global_
# A larger compensator for one GPU. These sizes have not been run on one.
defaults:
  - override /data: file
  - override /model: delay_lstm
system: pv_feeder
model: {hidden: 128, batch_size: 256}
trainer:
  accelerator: gpu
  precision: bf16-mixed
  max_epochs: 60
