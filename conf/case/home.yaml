# A family's house with PV, a battery and a car. Its sizes, habits and prices are made up.
format: 1
name: home
currency: EUR
power_unit: kW
timezone: UTC
step: 15min
series: bundled:rts_gmlc.parquet
weights: {peak: 0.05, discomfort: 0.01}  # EUR for each kW of the day's peak, and for each hour that a job is moved

devices:
  grid:
    type: grid
    buy_price:
      value: 0.30
      periods:
        - {from: "23:00", to: "06:00", price: 0.19}
        - {from: "17:00", to: "21:00", price: 0.42}
    sell_price: 0.07
    max_import: 11
    max_export: 5
    emission_factor:
      value: 0.38
      periods:
        - {from: "10:00", to: "16:00", value: 0.25}
        - {from: "17:00", to: "22:00", value: 0.48}
  household: {type: load, power: {column: "1", scale: 2.5e-07}}  # lights, fridge and the rest: 7 kWh a day
  roof: {type: renewable, power: {column: 101_PV_1, scale: 0.000193}}  # 5 kW
  battery:
    type: storage
    max_power: 3
    capacity: 6
    charge_efficiency: 0.95
    discharge_efficiency: 0.95
    min_soc: 0.1
    start_soc: 0.2
    replacement_cost: 2000
    cycle_life: {0.2: 50000, 0.5: 14000, 0.8: 7000, 1: 4800}
  washer: {type: appliance, kind: uninterruptible, power: 0.6, duration: 2h, window: 07:00-21:00, usual_start: "18:00"}
  dryer: {type: appliance, kind: uninterruptible, power: 1.0, duration: 90min, window: 09:00-22:00, usual_start: "20:00", days: [wed, sat]}
  dishwasher: {type: appliance, kind: uninterruptible, power: 0.7, duration: 90min, window: 20:00-07:00}
  water heater: {type: appliance, kind: interruptible, power: 2, duration: 2h30min, window: 00:00-18:00, usual_start: "06:00"}
  ventilation: {type: appliance, kind: flexible, power: 0.15, min_power: 0.04, energy: 1.8}
  cooker: {type: appliance, kind: fixed, power: 1.5, window: [07:00-07:15, 18:00-18:45]}
  car: {type: vehicle, arrival: "18:00", departure: "07:00", energy: 9, max_power: 7.4, efficiency: 0.9}
