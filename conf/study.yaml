defaults:
  - _self_
  - launcher: serial
  - data: null
  - experiment: null
