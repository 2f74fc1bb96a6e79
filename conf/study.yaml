defaults:
  - _self_
  - launcher: serial
  - data: null
  - experiment: null

name: null
size: default
seed: 0
out: null
