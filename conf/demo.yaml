defaults:
  - _self_
  - launcher: serial
  - model: cnn_lstm
  - trainer: default
  - experiment: null

# The first whole week, Monday to Sunday, of the test period.
day: "2020-11-02"
days: 7
