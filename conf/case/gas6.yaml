# Six buses and six gas nodes, in place of the lost system of Chen and Chen (2023), doi:10.3389/fenrg.2023.1277115.
# All figures are made up.
format: 1
name: gas6
currency: USD
power_unit: MW
timezone: UTC
step: 1h
unserved_price: 1000
series:  # as in the paper, only the wind is uncertain
  - {path: bundled:rts_gmlc.parquet, known: ["1", 309_WIND_1_day_ahead]}
  - {path: bundled:climate.parquet, known: [heat]}

devices:
  coal1: {type: generator, bus: 1, min_power: 60, max_power: 160, energy_cost: 20, running_cost: 300, start_cost: 2000, min_up: 6h, min_down: 4h, ramp_per_hour: 70}
  coal2: {type: generator, bus: 2, min_power: 25, max_power: 70, energy_cost: 26, running_cost: 200, start_cost: 700, min_up: 4h, min_down: 3h, ramp_per_hour: 40}
  turbine1: &turbine {type: converter, bus: 6, node: f, input: gas, output: electricity, efficiency: 0.45, min_power: 20, max_power: 80, running_cost: 200, start_cost: 300, min_up: 2h}
  turbine2: {<<: *turbine, bus: 3, node: c, efficiency: 0.36, min_power: 10, max_power: 50, running_cost: 100, start_cost: 100}
  wind: {type: renewable, bus: 4, power: {column: 309_WIND_1, scale: 0.8}}
  load3: {type: load, bus: 3, power: {column: "1", scale: 0.035}}
  load4: {type: load, bus: 4, power: {column: "1", scale: 0.05}}
  load5: {type: load, bus: 5, power: {column: "1", scale: 0.05}}
  well1: {type: supply, carrier: gas, node: a, buy_price: 13, max_power: 400}
  well2: {type: supply, carrier: gas, node: e, buy_price: 17, max_power: 200}
  town1: {type: load, carrier: gas, node: c, power: {column: heat, scale: 120}}
  town2: {type: load, carrier: gas, node: f, power: {column: heat, scale: 160}}
  station: {type: compressor, from: b, to: d, max_ratio: 1.1, loss: 0.02}

network:
  base_kv: 230
  slack_bus: 1
  lines:
    - {from: 1, to: 2, r: 2, x: 30, max_power: 150}
    - {from: 1, to: 4, r: 3, x: 45, max_power: 100}
    - {from: 2, to: 3, r: 1, x: 7, max_power: 120}
    - {from: 2, to: 4, r: 2, x: 35, max_power: 100}
    - {from: 3, to: 6, r: 1, x: 4, max_power: 100}
    - {from: 4, to: 5, r: 1, x: 7, max_power: 120}
    - {from: 5, to: 6, r: 2, x: 25, max_power: 100}

gas_network:
  min_pressure: 45  # it binds on cold days
  max_pressure: 50
  pipes:
    - {from: a, to: b, length_km: 80, diameter_m: 0.25}
    - {from: b, to: c, length_km: 40, diameter_m: 0.2}
    - {from: d, to: e, length_km: 40, diameter_m: 0.2}
    - {from: d, to: f, length_km: 90, diameter_m: 0.18}
    - {from: e, to: f, length_km: 70, diameter_m: 0.18}
