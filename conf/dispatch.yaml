defaults:
  - _self_
  - launcher: serial
  - controller: null  # mpc with now and no day, and else deterministic
  - experiment: null

case: feeder14
day: null
seed: 0
out: null
