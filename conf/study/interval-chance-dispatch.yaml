# Zhang, Li, Li, Lv and Wang, "Day-ahead optimal scheduling of integrated energy systems considering photovoltaic and demand
# response uncertainties". Its case is lost, so the campus stands in, with the paper's kinds of devices.
case:
  base: campus
  series:
    - {path: bundled:rts_gmlc.parquet, known: ["1", 101_PV_1]}
    - {path: bundled:climate.parquet, known: [heat]}
  devices:
    roofs: {power: {column: 101_PV_1, scale: 0.03, distribution: {name: normal, spread: 0.15}}}
    chp:
      efficiency: 0.42
      byproducts: null
      min_power: null
      max_power: null
      region: {heat: [[240, 0], [600, 0], [500, 650], [200, 250]]}
      power_loss: 0.15
    electric boiler: {type: converter, input: electricity, output: heat, efficiency: 0.98, max_power: 400}
    retail:
      type: tariff
      base_price: 0.2
      elasticity: -0.1
      price: {value: 0.2, periods: [{from: "22:00", to: "06:00", price: 0.12}, {from: "16:00", to: "21:00", price: 0.3}]}
    heat pump: null
    ventilation: null
    chiller: null
    absorber: null
day: 2020-02-12
loads: [offices]
confidences: [0.5, 0.7, 0.8, 0.9, 0.95, 0.99]
widths: [0.05, 0.1]
load_spread: 0.05
draws: 4000
solver: {gap: 0.0001}
seed: 0
sizes:
  tiny: {confidences: [0.9], widths: [0.05], draws: 1000, solver: {gap: 0.005}}
  full: {widths: [0.02, 0.05, 0.1, 0.15, 0.2], draws: 20000}
