# The 14-bus system of Cai et al. (2024), doi:10.3389/fenrg.2024.1361919, with the units of their Tables 1 and 2.
# Profiles, buses, capacities of stores, the gas and the sizes of the steps are not given, and are assumed.
format: 1
name: carbon14
currency: yuan
power_unit: MW
timezone: UTC
step: 1h
series: {path: bundled:rts_gmlc.parquet, known: ["1", 309_WIND_1, 101_PV_1]}  # each scatters as it states

devices:
  gen1: {energy_cost: 280, quadratic_cost: 0.005, running_cost: 500, min_power: 6, max_power: 120, ramp_per_hour: 24, emission_factor: 1.21}
  gen2: {energy_cost: 390, quadratic_cost: 0.003, running_cost: 400, min_power: 3.6, max_power: 72, ramp_per_hour: 14.4, emission_factor: 1.15}
  gen3: {energy_cost: 380, quadratic_cost: 0.0047, running_cost: 250, min_power: 2.4, max_power: 48, ramp_per_hour: 9.6, emission_factor: 0.97}
  gen4: {energy_cost: 400, quadratic_cost: 0.003, running_cost: 300, min_power: 4.8, max_power: 96, ramp_per_hour: 19.2, emission_factor: 1.08}
  gen5: {energy_cost: 420, quadratic_cost: 0.002, running_cost: 100, min_power: 25, max_power: 500, ramp_per_hour: 100, emission_factor: 1.3}
  wind: {type: renewable, bus: 5, power: {column: 309_WIND_1, scale: 2.5, distribution: {name: weibull, capacity: 148.3}}}
  pv: {type: renewable, bus: 9, power: {column: 101_PV_1, scale: 8, distribution: {name: beta, capacity: 25.9}}}
  turbine: {type: converter, bus: 4, input: gas, output: electricity, efficiency: 0.3, max_power: 100, ramp_per_hour: 20, energy_cost: 25.1}
  electrolyser: {type: converter, bus: 5, input: electricity, output: hydrogen, efficiency: 0.87, max_power: 130, energy_cost: 52.5}
  methanation: {type: converter, input: hydrogen, output: gas, efficiency: 0.83, max_power: 125, energy_cost: 58.7}
  # No real fuel cell comes near this efficiency.
  fuel cell: {type: converter, bus: 5, input: hydrogen, output: electricity, efficiency: 0.95, max_power: 190, ramp_per_hour: 40, energy_cost: 28.6}
  gas: {type: supply, carrier: gas, buy_price: 200, emission_factor: 0.2}
  batteries: {type: storage, bus: 4, capacity: 300, max_power: 90, charge_efficiency: 0.98, discharge_efficiency: 0.98, wear_cost: 34}
  tank: {type: storage, carrier: hydrogen, capacity: 150, max_power: 45, charge_efficiency: 0.98, discharge_efficiency: 0.98, wear_cost: 110}
  co2: {type: carbon, price: 252, growth: 0.25, step_size: 20, period: hour, quota_factor: 0.798}
  certificates: {type: certificates, price: 400, growth: 0.25, step_size: 300, share: 0.5}
  customers:
    type: demand_response
    bus: 3
    hours: 10:00-22:00
    max_cut: 10
    max_shift: 15
    pay: {price: 20, growth: 0.1, step_size: 150}
    discomfort: 0.58  # chosen so that about two thirds take part at flat pay, as in the paper
    chosen_by: customers

network:
  file: bundled:case14.m
  min_voltage: 0.9
  max_voltage: 1.1
  load_profile: {column: "1", scale: 0.0009, distribution: {name: normal, spread: 0.05}}
