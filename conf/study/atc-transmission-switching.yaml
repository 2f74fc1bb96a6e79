# Li et al. (2023), doi:10.3389/fenrg.2023.1239232
case: null  # yours. By default, the paper's below
areas: null  # their buses by name, or how many to grow (3)
time: 2020-07-16T21:00  # a calm night; with wind, no line of the paper's case is full
max_open: 1  # in each area
methods: [atc, alr, app]
cascade: {weight: 0.05, growth: 1.05, tolerance: 0.001, max_rounds: 300}
solver: {gap: 0.00001}
seed: 0
paper:  # its torn buses are joined. Where the units are, and the renewables' profiles, are assumed
  areas: {A: [A1, A2, "101", "201"], B: ["301", B1, B2, B3, B4, B5, B6], C: [C1, C2, C3]}
  case:
    name: the paper's 14 buses
    currency: USD
    power_unit: MW
    timezone: UTC
    step: 1h
    series: bundled:rts_gmlc.parquet
    devices:
      GA1: {type: generator, bus: A1, max_power: 285, energy_cost: 1.06}
      GA2: {type: generator, bus: A2, max_power: 90, energy_cost: 5.25}
      GA3: {type: generator, bus: 201, max_power: 85, energy_cost: 3.12}
      GB1: {type: generator, bus: B1, max_power: 150, energy_cost: 1.724}
      GB2: {type: generator, bus: B3, max_power: 285, energy_cost: 2.011}
      GC1: {type: generator, bus: C1, max_power: 200, energy_cost: 3.561}
      load A1: {type: load, bus: A1, power: 150}
      load A2: {type: load, bus: A2, power: 60}
      load 101: {type: load, bus: 101, power: 120}
      load 201: {type: load, bus: 201, power: 120}
      load B1: {type: load, bus: B1, power: 80}
      load B2: {type: load, bus: B2, power: 24}
      load B3: {type: load, bus: B3, power: 24}
      load B4: {type: load, bus: B4, power: 60}
      load B5: {type: load, bus: B5, power: 30}
      load B6: {type: load, bus: B6, power: 30}
      load 301: {type: load, bus: 301, power: 50}
      load C1: {type: load, bus: C1, power: 30}
      load C2: {type: load, bus: C2, power: 50}
      load C3: {type: load, bus: C3, power: 40}
      wind A2: {type: renewable, bus: A2, power: {column: 309_WIND_1, scale: 0.4046}}
      wind B2: {type: renewable, bus: B2, power: {column: 309_WIND_1, scale: 0.3372}}
      wind C2: {type: renewable, bus: C2, power: {column: 309_WIND_1, scale: 0.4046}}
      pv A1: {type: renewable, bus: A1, power: {column: 101_PV_1, scale: 2.3166}}
      pv B4: {type: renewable, bus: B4, power: {column: 101_PV_1, scale: 1.9305}}
      pv C3: {type: renewable, bus: C3, power: {column: 101_PV_1, scale: 2.3166}}
    network:
      base_kv: 10  # so that an ohm is one per unit on 100 MVA
      slack_bus: A1
      lines:
        - {from: A1, to: A2, x: 0.0592, max_power: 80}
        - {from: A1, to: 101, x: 0.223, max_power: 70}
        - {from: A2, to: 101, x: 0.198, max_power: 80}
        - {from: 101, to: 201, x: 0.1763, max_power: 150}
        - {from: B1, to: B2, x: 0.1739, max_power: 150}
        - {from: B1, to: B3, x: 0.171, max_power: 200}
        - {from: B2, to: B4, x: 0.0421, max_power: 150}
        - {from: B3, to: B5, x: 0.2091, max_power: 70}
        - {from: B3, to: B6, x: 0.5562, max_power: 150}
        - {from: 301, to: B1, x: 0.252, max_power: 150}
        - {from: 101, to: 301, x: 0.1989, max_power: 150}
        - {from: C1, to: C3, x: 0.1558, max_power: 150}
        - {from: C2, to: C3, x: 0.1303, max_power: 60}
        - {from: 201, to: C1, x: 0.1762, max_power: 60}
        - {from: 201, to: C2, x: 0.11, max_power: 150}
sizes:
  tiny: {methods: [atc], cascade: {growth: 1.3, tolerance: 0.01}}
  full: {case: {name: case118, currency: USD, power_unit: MW, network: "bundled:case118.m"}, solver: {gap: 0.0001}}
