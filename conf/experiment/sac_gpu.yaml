# @package _global_
# A larger frequency controller for one GPU. These sizes have not been run on one.
defaults:
  - override /data: file
  - override /model: sac
system: island
model: {hidden: 256, batch_size: 1024}
trainer:
  accelerator: gpu
  precision: bf16-mixed
  max_epochs: 100
