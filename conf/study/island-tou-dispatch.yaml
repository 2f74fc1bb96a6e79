# He et al. (2024), doi:10.1109/ACCESS.2024.3419226
case: priced14  # or yours, with one designed tariff and one interruptible contract
day: 2020-07-15
step: null  # by default, the case's
solver: {gap: 0.0001}
seed: 0
sizes:
  tiny: {step: 1h, solver: {gap: 0.001}}
  full: {solver: {gap: 0.00001}}
