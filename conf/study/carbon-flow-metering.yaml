# Zhou et al., "Time-synchronized carbon flow metering scheme for electric power transmission, transformation, and
# distribution networks"
case:  # or yours, with a network and emission factors. These are the paper's; the profiles and sizes are assumed
  name: case14
  currency: USD
  power_unit: MW
  timezone: UTC
  step: 15min
  series: bundled:rts_gmlc.parquet
  network: {file: "bundled:case14.m", max_voltage: 1.1, load_profile: {column: "1", scale: 0.00045}}
  devices:
    gen1: {emission_factor: 0.875}
    gen2: {emission_factor: 0.525}
    gen3: {type: renewable, power: {column: 309_WIND_1, scale: 0.6}}
    gen4: {emission_factor: 0.52, energy_cost: 28}
    gen5: {type: renewable, power: {column: 101_PV_1, scale: 2}}
    load4: {power: {column: "2", scale: 0.0215}}
    load9: {power: {column: "2", scale: 0.0133}}
    load12: {power: {column: "3", scale: 0.00274}}
    load13: {power: {column: "3", scale: 0.00607}}
    load14: {power: {column: "3", scale: 0.00671}}
day: 2020-11-02
days: 7
intervals: [30min, 1h, 2h]
noises: [0.005, 0.01, 0.02]
skews: [1min, 5min, 15min]
repeats: 5
solver: {}
seed: 0
sizes:
  tiny: {days: 1, intervals: [1h], noises: [0.02], skews: [15min], repeats: 1}
  full: {days: 56, repeats: 20}
