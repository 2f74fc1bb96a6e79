# A study of smart-home scheduling by hybrid genetic wind-driven optimisation. Its text names no authors.
case: null  # yours, or home. By default, the paper's appliances below
day: 2020-07-15
methods: [hgwdo, wdo, ga, pso]
seeds: 3
population: 10
iterations: 100
seed: 0
paper_home:  # the paper's hours are read as the usual runs. Prices, PV, battery and emissions are assumed
  name: the paper's home
  currency: cents
  power_unit: kW
  timezone: UTC
  step: 1h
  series: bundled:rts_gmlc.parquet
  devices:
    grid:
      type: grid
      buy_price: {value: 12, periods: [{from: "22:00", to: "08:00", price: 8}, {from: "16:00", to: "21:00", price: 20}]}
      emission_factor: {value: 0.45, periods: [{from: "16:00", to: "22:00", value: 0.55}]}
    roof: {type: renewable, power: {column: 101_PV_1, scale: 0.000193}}
    battery: {type: storage, capacity: 10, max_power: 5, charge_efficiency: 0.95, discharge_efficiency: 0.95}
    washer: {type: appliance, kind: interruptible, power: 3.0, duration: 6h, usual_start: "09:00"}
    dryer: {type: appliance, kind: interruptible, power: 3.3, duration: 4h, usual_start: "16:00"}
    dishwasher: {type: appliance, kind: interruptible, power: 2.5, duration: 2h, usual_start: "22:00"}
    vacuum: {type: appliance, kind: uninterruptible, power: 1.5, duration: 2h, usual_start: "10:00"}
    water heater: {type: appliance, kind: uninterruptible, power: 1.8, duration: 3h, usual_start: "05:00"}
    fridge: {type: appliance, kind: flexible, min_power: 0.5, power: 1.5, energy: 36}
    air conditioner: {type: appliance, kind: flexible, min_power: 0.8, power: 1.8, energy: 43.2}
    dispenser: {type: appliance, kind: flexible, min_power: 0.5, power: 2.0, energy: 48}
    microwave: {type: appliance, kind: fixed, power: 1.2, window: 14:00-16:00}
    kettle: {type: appliance, kind: fixed, power: 1.9, window: [08:00-10:00, 16:00-18:00, 20:00-22:00]}
    toaster: {type: appliance, kind: fixed, power: 1.2, window: [07:00-09:00, 13:00-15:00, 20:00-22:00]}
sizes:
  tiny: {methods: [hgwdo, pso], seeds: 1, iterations: 3}
  full: {seeds: 30}
