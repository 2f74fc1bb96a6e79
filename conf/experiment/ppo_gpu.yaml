# @package _global_
# A larger agent for one GPU. These sizes have not been run on one.
defaults:
  - override /data: file
  - override /model: ppo
case: feeder14
model: {hidden: 128, batch_days: 1024}
trainer:
  accelerator: gpu
  precision: bf16-mixed
  max_epochs: 200
