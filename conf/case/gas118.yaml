# The IEEE 118-bus system, with made-up commitment data, wind and gas network. tools/build_gas118.py writes it.
format: 1
name: gas118
currency: USD
power_unit: MW
timezone: UTC
step: 1h
unserved_price: 1000
series:
- path: bundled:rts_gmlc.parquet
  known: ['1', 309_WIND_1_day_ahead, 317_WIND_1_day_ahead, 303_WIND_1_day_ahead, 122_WIND_1_day_ahead]
- path: bundled:climate.parquet
  known: [heat]
devices:
  gen5: {min_power: 126, running_cost: 1010, start_cost: 10100, min_up: 3h}
  gen6: {min_power: 21, running_cost: 170, start_cost: 1700, min_up: 3h, type: converter, input: gas, output: electricity, efficiency: 0.48, max_power: 85.0, node: a5}
  gen11: {min_power: 55, running_cost: 442, start_cost: 4420, min_up: 3h}
  gen12: {min_power: 121, running_cost: 970, start_cost: 9700, min_up: 3h, type: converter, input: gas, output: electricity, efficiency: 0.48, max_power: 485.0, node: a3}
  gen14: {min_power: 4, running_cost: 34, start_cost: 340, min_up: 3h}
  gen20: {min_power: 5, running_cost: 40, start_cost: 400, min_up: 3h, type: converter, input: gas, output: electricity, efficiency: 0.48, max_power: 20.0, node: b9}
  gen21: {min_power: 56, running_cost: 446, start_cost: 4460, min_up: 3h}
  gen22: {min_power: 13, running_cost: 106, start_cost: 1060, min_up: 3h, type: converter, input: gas, output: electricity, efficiency: 0.48, max_power: 53.0, node: b7}
  gen25: {min_power: 77, running_cost: 616, start_cost: 6160, min_up: 3h}
  gen26: {min_power: 49, running_cost: 390, start_cost: 3900, min_up: 3h, type: converter, input: gas, output: electricity, efficiency: 0.48, max_power: 195.0, node: b5}
  gen28: {min_power: 110, running_cost: 882, start_cost: 8820, min_up: 3h}
  gen29: {min_power: 196, running_cost: 1568, start_cost: 15680, min_up: 3h, type: converter, input: gas, output: electricity, efficiency: 0.48, max_power: 784.0, node: c3}
  gen30: {min_power: 296, running_cost: 2364, start_cost: 23640, min_up: 3h}
  gen37: {min_power: 127, running_cost: 1018, start_cost: 10180, min_up: 3h, type: converter, input: gas, output: electricity, efficiency: 0.48, max_power: 509.0, node: c9}
  gen39: {min_power: 2, running_cost: 20, start_cost: 200, min_up: 3h}
  gen40: {min_power: 159, running_cost: 1274, start_cost: 12740, min_up: 3h, type: converter, input: gas, output: electricity, efficiency: 0.48, max_power: 637.0, node: d7}
  gen45: {min_power: 163, running_cost: 1306, start_cost: 13060, min_up: 3h}
  gen46: {min_power: 27, running_cost: 216, start_cost: 2160, min_up: 3h, type: converter, input: gas, output: electricity, efficiency: 0.48, max_power: 108.0, node: d5}
  gen51: {min_power: 20, running_cost: 158, start_cost: 1580, min_up: 3h}
  wind15:
    type: renewable
    bus: 15
    power: {column: 309_WIND_1, scale: 0.4}
  wind49:
    type: renewable
    bus: 49
    power: {column: 317_WIND_1, scale: 0.4}
  wind77:
    type: renewable
    bus: 77
    power: {column: 303_WIND_1, scale: 0.4}
  wind92:
    type: renewable
    bus: 92
    power: {column: 122_WIND_1, scale: 0.4}
  well a: {type: supply, carrier: gas, node: a0, buy_price: 11.0, max_power: 4000}
  town a3:
    type: load
    carrier: gas
    node: a3
    power: {column: heat, scale: 200}
  town a5:
    type: load
    carrier: gas
    node: a5
    power: {column: heat, scale: 200}
  town a9:
    type: load
    carrier: gas
    node: a9
    power: {column: heat, scale: 200}
  well b: {type: supply, carrier: gas, node: b0, buy_price: 12.5, max_power: 2000}
  town b3:
    type: load
    carrier: gas
    node: b3
    power: {column: heat, scale: 200}
  town b5:
    type: load
    carrier: gas
    node: b5
    power: {column: heat, scale: 200}
  town b9:
    type: load
    carrier: gas
    node: b9
    power: {column: heat, scale: 200}
  station b: {type: compressor, from: a4, to: b0, max_ratio: 1.3, loss: 0.02}
  well c: {type: supply, carrier: gas, node: c0, buy_price: 14.0, max_power: 2000}
  town c3:
    type: load
    carrier: gas
    node: c3
    power: {column: heat, scale: 200}
  town c5:
    type: load
    carrier: gas
    node: c5
    power: {column: heat, scale: 200}
  town c9:
    type: load
    carrier: gas
    node: c9
    power: {column: heat, scale: 200}
  station c: {type: compressor, from: b4, to: c0, max_ratio: 1.3, loss: 0.02}
  well d: {type: supply, carrier: gas, node: d0, buy_price: 15.5, max_power: 2000}
  town d3:
    type: load
    carrier: gas
    node: d3
    power: {column: heat, scale: 200}
  town d5:
    type: load
    carrier: gas
    node: d5
    power: {column: heat, scale: 200}
  town d9:
    type: load
    carrier: gas
    node: d9
    power: {column: heat, scale: 200}
  station d: {type: compressor, from: c4, to: d0, max_ratio: 1.3, loss: 0.02}
network:
  file: bundled:case118.m
  load_profile: {column: '1', scale: 0.00035}
gas_network:
  min_pressure: 52
  max_pressure: 60
  pipes:
  - {from: a0, to: a1, length_km: 40, diameter_m: 0.45}
  - {from: a1, to: a2, length_km: 40, diameter_m: 0.45}
  - {from: a2, to: a3, length_km: 40, diameter_m: 0.45}
  - {from: a3, to: a4, length_km: 40, diameter_m: 0.45}
  - {from: a4, to: a5, length_km: 40, diameter_m: 0.45}
  - {from: a5, to: a6, length_km: 40, diameter_m: 0.45}
  - {from: a6, to: a7, length_km: 40, diameter_m: 0.45}
  - {from: a7, to: a0, length_km: 40, diameter_m: 0.45}
  - {from: a2, to: a8, length_km: 40, diameter_m: 0.45}
  - {from: a6, to: a9, length_km: 40, diameter_m: 0.45}
  - {from: b0, to: b1, length_km: 40, diameter_m: 0.45}
  - {from: b1, to: b2, length_km: 40, diameter_m: 0.45}
  - {from: b2, to: b3, length_km: 40, diameter_m: 0.45}
  - {from: b3, to: b4, length_km: 40, diameter_m: 0.45}
  - {from: b4, to: b5, length_km: 40, diameter_m: 0.45}
  - {from: b5, to: b6, length_km: 40, diameter_m: 0.45}
  - {from: b6, to: b7, length_km: 40, diameter_m: 0.45}
  - {from: b7, to: b0, length_km: 40, diameter_m: 0.45}
  - {from: b2, to: b8, length_km: 40, diameter_m: 0.45}
  - {from: b6, to: b9, length_km: 40, diameter_m: 0.45}
  - {from: c0, to: c1, length_km: 40, diameter_m: 0.45}
  - {from: c1, to: c2, length_km: 40, diameter_m: 0.45}
  - {from: c2, to: c3, length_km: 40, diameter_m: 0.45}
  - {from: c3, to: c4, length_km: 40, diameter_m: 0.45}
  - {from: c4, to: c5, length_km: 40, diameter_m: 0.45}
  - {from: c5, to: c6, length_km: 40, diameter_m: 0.45}
  - {from: c6, to: c7, length_km: 40, diameter_m: 0.45}
  - {from: c7, to: c0, length_km: 40, diameter_m: 0.45}
  - {from: c2, to: c8, length_km: 40, diameter_m: 0.45}
  - {from: c6, to: c9, length_km: 40, diameter_m: 0.45}
  - {from: d0, to: d1, length_km: 40, diameter_m: 0.45}
  - {from: d1, to: d2, length_km: 40, diameter_m: 0.45}
  - {from: d2, to: d3, length_km: 40, diameter_m: 0.45}
  - {from: d3, to: d4, length_km: 40, diameter_m: 0.45}
  - {from: d4, to: d5, length_km: 40, diameter_m: 0.45}
  - {from: d5, to: d6, length_km: 40, diameter_m: 0.45}
  - {from: d6, to: d7, length_km: 40, diameter_m: 0.45}
  - {from: d7, to: d0, length_km: 40, diameter_m: 0.45}
  - {from: d2, to: d8, length_km: 40, diameter_m: 0.45}
  - {from: d6, to: d9, length_km: 40, diameter_m: 0.45}
