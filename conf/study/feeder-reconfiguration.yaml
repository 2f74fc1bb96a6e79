# Luo et al. (2024), doi:10.3389/fenrg.2024.1361559
case:  # or yours, with ties that are open. Profiles, ratings and the sites of PV and stores are assumed
  name: case33bw
  power_unit: kW
  timezone: UTC
  step: 1h
  series: bundled:rts_gmlc.parquet
  network: {file: "bundled:case33bw.m", max_power: 5000, load_profile: {column: "1", scale: 3.16e-07}}
  devices:
    pv14: {type: renewable, bus: 14, power: {column: 101_PV_1, scale: 0.046}}
    pv25: {type: renewable, bus: 25, power: {column: 102_PV_1, scale: 0.046}}
    battery18: &battery {type: storage, bus: 18, max_power: 300, capacity: 1200, charge_efficiency: 0.9, discharge_efficiency: 0.9, min_soc: 0.1, max_soc: 0.9, start_soc: 0.1}
    battery31: {<<: *battery, bus: 31}
    # The side branches follow other regions.
    load19: {power: {column: "2", scale: 2.84e-05}}
    load20: {power: {column: "2", scale: 2.84e-05}}
    load21: {power: {column: "2", scale: 2.84e-05}}
    load22: {power: {column: "2", scale: 2.84e-05}}
    load23: {power: {column: "2", scale: 2.84e-05}}
    load24: {power: {column: "2", scale: 0.000133}}
    load25: {power: {column: "2", scale: 0.000133}}
    load26: {power: {column: "3", scale: 1.89e-05}}
    load27: {power: {column: "3", scale: 1.89e-05}}
    load28: {power: {column: "3", scale: 1.89e-05}}
    load29: {power: {column: "3", scale: 3.79e-05}}
    load30: {power: {column: "3", scale: 6.32e-05}}
    load31: {power: {column: "3", scale: 4.74e-05}}
    load32: {power: {column: "3", scale: 6.63e-05}}
    load33: {power: {column: "3", scale: 1.89e-05}}
day: 2020-07-15
step: null  # by default, the case's
budgets: [1, 4]  # moves of each switch in the day
balance_weight: 0.846
solver: {gap: 0.001}
seed: 0
sizes:
  tiny: {step: 12h, budgets: [1]}
  full: {budgets: [1, 2, 4, 8, 24]}
