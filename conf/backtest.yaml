defaults:
  - _self_
  - launcher: serial
  - controller: deterministic
  - experiment: null

case: feeder14
day: null
days: 7
seed: 0
out: null
