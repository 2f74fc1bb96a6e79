defaults:
  - _self_
  - launcher: serial
  - data: file
  - experiment: null

count: 1000
keep: null
seed: 0
out: null
