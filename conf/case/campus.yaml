# A campus with power, heat and cooling. Its sizes, prices and thermal demands are made up.
format: 1
name: campus
currency: EUR
power_unit: kW
timezone: UTC
step: 1h
series: [bundled:rts_gmlc.parquet, bundled:climate.parquet]
unserved_price: 3

devices:
  grid:
    type: grid
    buy_price:
      value: 0.2
      periods:
        - {from: "22:00", to: "06:00", price: 0.12}
        - {from: "16:00", to: "21:00", price: 0.3}
    sell_price: 0.05
    max_import: 1200
    max_export: 500
    emission_factor: 0.38
  gas: {type: supply, carrier: gas, buy_price: 0.06, emission_factor: 0.2}
  co2: {type: carbon, price: 60}

  offices: {type: load, power: {column: "1", scale: 0.00045}}  # 1,280 kW at its peak
  radiators: {type: load, carrier: heat, node: buildings, power: {column: heat, scale: 2000}}
  ventilation: {type: load, carrier: cooling, power: {column: cooling, scale: 1200}}
  roofs: {type: renewable, power: {column: 101_PV_1, scale: 0.03}}  # 780 kW

  chp:
    type: converter
    input: gas
    output: electricity
    efficiency: {0.4: 0.32, 0.7: 0.36, 1: 0.38}
    byproducts: {heat: 0.46}
    min_power: 240
    max_power: 600
    energy_cost: 0.012
    start_cost: 20
    min_up: 3h
  boiler: {type: converter, input: gas, output: heat, efficiency: 0.92, max_power: 2000}
  heat pump: {type: converter, input: electricity, output: heat, efficiency: 3, max_power: 600}
  chiller: {type: converter, input: electricity, output: cooling, efficiency: {0.5: 4.4, 1: 3.8}, max_power: 1000}
  absorber: {type: converter, input: heat, output: cooling, efficiency: 0.7, max_power: 450}
  mains: {type: pipe, carrier: heat, from: site, to: buildings, loss: 0.06}
  cooling tower: {type: vent, carrier: heat}

  battery: {type: storage, max_power: 250, capacity: 500, charge_efficiency: 0.95, discharge_efficiency: 0.95, min_soc: 0.1, wear_cost: 0.03}
  tank: {type: storage, carrier: heat, max_power: 600, capacity: 2500, standing_loss: 0.005}
