defaults:
  - _self_
  - launcher: serial
  - data: rts_pv
  - model: cnn_lstm
  - trainer: default
  - experiment: null

seed: 0
out: null
