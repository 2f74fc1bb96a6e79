defaults:
  - _self_
  - launcher: serial
  - data: file
  - experiment: null

seed: 0
out: null
