# An island on one bus, where a unit that was not committed cannot be started. Its sizes and costs are made up.
format: 1
name: microgrid
currency: EUR
power_unit: kW
timezone: UTC
step: 1h
series: bundled:rts_gmlc.parquet
unserved_price: 2

devices:
  town: {type: load, power: {column: "1", scale: 0.0005}}  # 1,425 kW at its peak
  pv: {type: renewable, power: {column: 101_PV_1, scale: 0.02}}  # 520 kW
  wind: {type: renewable, power: {column: 309_WIND_1, scale: 0.003}}  # 445 kW
  battery:
    type: storage
    max_power: 150
    capacity: 300
    charge_efficiency: 0.95
    discharge_efficiency: 0.95
    min_soc: 0.1
    max_soc: 0.9
    wear_cost: 0.03
  diesel1: {type: generator, max_power: 600, min_power: 150, energy_cost: 0.22, running_cost: 24, start_cost: 30, min_up: 3h}
  diesel2: {type: generator, max_power: 400, min_power: 100, energy_cost: 0.24, running_cost: 16, start_cost: 20, min_up: 2h}
  diesel3: {type: generator, max_power: 300, min_power: 75, energy_cost: 0.26, running_cost: 12, start_cost: 15}
  diesel4: {type: generator, max_power: 150, min_power: 40, energy_cost: 0.29, running_cost: 6, start_cost: 8}
  diesel5: {type: generator, max_power: 100, min_power: 25, energy_cost: 0.32, running_cost: 4, start_cost: 5}
