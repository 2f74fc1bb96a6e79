_target_: optuna.samplers.TPESampler
seed: 0
