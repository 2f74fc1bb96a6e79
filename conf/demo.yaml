defaults:
  - _self_
  - launcher: serial
  - model: cnn_lstm
  - trainer: default
  - experiment: null

# A bundled name or a file. By default the feeder, feeder14.
case: null
# By default the last week of the readings. For feeder14 and aargau it is the first week of the test period.
day: null
days: null
seed: 0
out: null
