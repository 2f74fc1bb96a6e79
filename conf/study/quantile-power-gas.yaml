# Chen and Chen (2023), doi:10.3389/fenrg.2023.1277115
case: gas6
day: 2020-11-16
days: 14
count: 3000
keep: 7
reserves: [0.1, 0.2, 0.3]  # as shares of the load
checkpoints: []  # by default, a forecaster is trained on the days before `split.test`
trust: []  # the classes of your own networks among them
split: {validation: 2020-09-01, test: 2020-11-01}
model: {name: elm, samples: 1000}
solver: {gap: 0.005}
paper_percent: -1.3
seed: 0
sizes:
  tiny: {days: 1, count: 30, keep: 2, reserves: [0.2], model: {samples: 100, hidden: 4}, solver: {gap: 0.05}}
  full: {case: gas118, days: 2, reserves: [0.05, 0.1], solver: {gap: 0.01, time_limit: 200}, paper_percent: -0.94}
