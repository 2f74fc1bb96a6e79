format: 1
name: test
currency: EUR
power_unit: kW
timezone: UTC
step: 2h
series: series.csv
network:
  base_kv: 10
  slack_bus: 1
  lines:
  - from: 1
    to: 2
    r: 20
    x: 200
    max_power: 7
    emergency_power: 10
  - from: 2
    to: 3
    r: 20
    x: 200
    max_power: 7
    emergency_power: 10
  - from: 1
    to: 3
    r: 20
    x: 200
    max_power: 7
    emergency_power: 10
  outages: []
devices:
  cheap:
    type: generator
    max_power: 30
    energy_cost: 0.1
    bus: 1
    ramp_per_hour: 6
  dear:
    type: generator
    max_power: 15
    energy_cost: 0.3
    bus: 3
    min_power: 1
    start_cost: 0.1
  pv:
    type: renewable
    power: pv
    bus: 2
  store:
    type: storage
    capacity: 20
    max_power: 4
    charge_efficiency: 0.9
    discharge_efficiency: 0.9
    bus: 3
  town:
    type: load
    power: load
    bus: 3
    power_factor: 0.98
  pump:
    type: load
    power: 2
    bus: 2
    shed_cost: 0.8
