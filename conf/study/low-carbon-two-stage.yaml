# Cai et al. (2024), doi:10.3389/fenrg.2024.1361919
case: carbon14  # or yours, with one device each of the types carbon, certificates and demand_response
day: 2020-04-15
count: 1000
keep: 3
solver: {gap: 0.002}
seed: 0
sizes:
  tiny: {count: 10, keep: 1, solver: {gap: 0.05}}
  full: {keep: 10, solver: {gap: 0.0005}}
