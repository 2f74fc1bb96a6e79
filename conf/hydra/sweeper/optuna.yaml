# A search for the best objective. docs/scale.md lists the keys.
defaults:
  - _self_
  - sampler: tpe

_target_: hydra_plugins.gridahead_plugins.optuna_sweeper.OptunaSweeper
_recursive_: false
_convert_: all
n_trials: 20
n_jobs: 1
direction: minimize
storage: null
study_name: gridahead
params: null
