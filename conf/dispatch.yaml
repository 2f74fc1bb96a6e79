defaults:
  - _self_
  - launcher: serial
  - controller: deterministic
  - experiment: null

case: feeder14
