# @package _global_
# A larger forecaster for one GPU. These sizes have not been run on one.
defaults:
  - override /model: cnn_lstm
model: {hidden: 256, members: 8, filters: [64, 128], lstm: [128], batch_size: 1024, batches_per_epoch: 300, learning_rate: 0.006}
trainer:
  accelerator: gpu
  precision: bf16-mixed
  max_epochs: 40
  patience: 8
