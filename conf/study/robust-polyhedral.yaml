# Ye et al., "A robust optimization method for new distribution systems based on adaptive data-driven polyhedral sets"
case: feeder33
uncertain: [pv19, pv29]  # devices or columns. As in the paper, the load is taken as known
day: 2020-11-02  # the first of the unseen days, and the one on which the scales are compared
days: 14
sets: [box, hull, polytope]
scales: [0, 0.2, 0.4, 0.6, 0.8, 1]
replayed_scales: [0.4, 1]
history_days: 42
checkpoints: []  # by default, a forecaster is trained on the days before `split.test`
trust: []  # the classes of your own networks among them
split: {validation: 2020-08-20, test: 2020-09-20}
model: {}
trainer: {}
solver: {gap: 0.001}
seed: 0
sizes:
  tiny:
    case: {base: feeder33, step: 4h}
    days: 1
    sets: [box, polytope]
    scales: [0]
    replayed_scales: [1]
    history_days: 8
    model: {batches_per_epoch: 10, hidden: 16, batch_size: 16}
    trainer: {max_epochs: 1, enable_progress_bar: false}
    solver: {gap: 0.005}
  full:
    days: 60
    replayed_scales: [0.2, 0.4, 0.6, 0.8, 1]
