# @package _global_
# A larger generator for one GPU. These sizes have not been run on one.
defaults:
  - override /model: timegan
model: {hidden: 128, batch_size: 256}
trainer:
  accelerator: gpu
  precision: bf16-mixed
  max_epochs: 100
  patience: 30
