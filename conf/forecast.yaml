defaults:
  - _self_
  - launcher: serial
  - data: file
  - experiment: null
