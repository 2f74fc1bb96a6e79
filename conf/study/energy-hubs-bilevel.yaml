# Jiang et al. (2021), doi:10.1109/ACCESS.2021.3051351
case: hubs33  # or yours, with hubs on a radial network
day: 2020-01-15  # the paper's is a winter day
points: 5  # on each front
tariff:  # assumed. The limits stand for the paper's two indices of satisfaction
  periods: {valley: 22:00-06:00, flat: 06:00-16:00, peak: 16:00-22:00}
  elasticity:
    valley: {valley: -0.2, flat: 0.03, peak: 0.05}
    flat: {valley: 0.03, flat: -0.2, peak: 0.04}
    peak: {valley: 0.05, flat: 0.04, peak: -0.2}
  keep_energy: true
  max_change: 0.1
  max_bill: 1
  swing_weight: 1000
price_range: [0.3, 1.7]  # as shares of a hub's mean price
solver: {gap: 0.005, time_limit: 25}
seed: 0
sizes:
  tiny: {points: 2, solver: {gap: 0.02}}
  full: {points: 15}
