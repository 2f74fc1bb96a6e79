# Ai et al. (2024), doi:10.3389/fenrg.2024.1359233
case:  # or yours. These capacities are the paper's; the profiles, the lowest power and the ramp are assumed
  name: pilot area
  power_unit: MW
  timezone: UTC
  step: 15min
  series: bundled:rts_gmlc.parquet
  devices:
    load: {type: load, power: {column: "1", scale: 0.0214}}
    pv: {type: renewable, power: {column: 101_PV_1, scale: 0.8367}}
    wind: {type: renewable, power: {column: 309_WIND_1, scale: 0.05684}}
    thermal: {type: generator, max_power: 48.24, min_power: 19.3, ramp_per_hour: 28.9}
    storage: {type: storage, max_power: 1.59, capacity: 3.18, charge_efficiency: 0.95, discharge_efficiency: 0.95}
days: 366  # the latest
methods: [paired, ward, mixture, medoids]
typical: null  # how many days. By default, each method chooses
renewable_shares: [0.2, 0.4, 0.6, 0.8]
storage_shares: [0, 0.05, 0.1]
storage_time: 2h
reserve: 0
seed: 0
sizes:
  tiny: {days: 20, renewable_shares: [0.8], storage_shares: [0, 0.1]}
  full: {renewable_shares: [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8], storage_shares: [0, 0.025, 0.05, 0.075, 0.1]}
