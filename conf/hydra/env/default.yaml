# @package _global_
# Notes go to stderr, so Hydra's logs are off unless they are asked for.
defaults:
  - override /hydra/hydra_logging: none
  - override /hydra/job_logging: none

hydra:
  run:
    dir: ""  # out, or else a new folder under runs/
  sweep:
    dir: ""
