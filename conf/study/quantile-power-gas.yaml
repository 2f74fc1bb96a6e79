# Chen and Chen, "Nonparametric probabilistic forecasting based stochastic optimal scheduling of integrated electricity and
# gas systems", Frontiers in Energy Research
case: gas6
day: 2020-11-16
days: 14
count: 3000
keep: 7
reserves: [0.1, 0.2, 0.3]  # as shares of the load
checkpoints: []  # by default, a forecaster is trained on the days before `split.test`
split: {validation: 2020-09-01, test: 2020-11-01}
model: {name: elm}
solver: {gap: 0.005}
paper_percent: -1.3
seed: 0
sizes:
  tiny: {days: 1, count: 30, keep: 2, reserves: [0.2], solver: {gap: 0.05}}
  full: {case: gas118, days: 2, reserves: [0.05, 0.1], solver: {gap: 0.01, time_limit: 200}, paper_percent: -0.94}
