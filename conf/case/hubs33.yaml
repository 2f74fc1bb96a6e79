# Three energy hubs on the 33-bus feeder, after Jiang et al. (2021), doi:10.1109/ACCESS.2021.3051351. The buses and the
# hubs' prices are the paper's. Its sizes and profiles are lost, so these are made up.
format: 1
name: hubs33
currency: yuan
power_unit: kW
timezone: UTC
step: 1h
series: [bundled:rts_gmlc.parquet, bundled:climate.parquet]

devices:
  grid: {type: grid, buy_price: 0}  # the feeder's own purchases are left out, so the cost is that of the hubs

  homes: {type: hub, bus: 30, buy_price: 0.5283, sell_price: {value: 0.5283, scale: 0.8}, trade_price: {value: 0.5283, scale: 0.64}}
  homes power: {type: load, hub: homes, power_factor: 0.95, power: {column: "1", scale: 0.000702}}
  homes heating: {type: load, hub: homes, carrier: heat, power: {column: heat, scale: 1200}}
  homes cooling: {type: load, hub: homes, carrier: cooling, power: {column: cooling, scale: 600}}
  homes pv: {type: renewable, hub: homes, power: {column: 101_PV_1, scale: 0.0154}}
  homes gas: &gas {type: supply, hub: homes, carrier: gas, buy_price: 0.24}
  homes turbine: &turbine
    type: converter
    hub: homes
    input: gas
    output: electricity
    efficiency: {0.5: 0.3, 1: 0.34}
    byproducts: {heat: 0.45}
    max_power: 800
    energy_cost: 0.03
  homes boiler: &boiler {type: converter, hub: homes, input: gas, output: heat, efficiency: 0.9, max_power: 2500}
  homes chiller: &chiller {type: converter, hub: homes, input: electricity, output: cooling, efficiency: 4, max_power: 1200}
  homes absorber: &absorber {type: converter, hub: homes, input: heat, output: cooling, efficiency: 0.7, max_power: 600}
  homes vent: &vent {type: vent, hub: homes, carrier: heat}

  shops: {type: hub, bus: 20, buy_price: 0.6715, sell_price: {value: 0.6715, scale: 0.8}, trade_price: {value: 0.6715, scale: 0.64}}
  shops power: {type: load, hub: shops, power_factor: 0.95, power: {column: "2", scale: 0.000842}}
  shops heating: {type: load, hub: shops, carrier: heat, power: {column: heat, scale: 600}}
  shops cooling: {type: load, hub: shops, carrier: cooling, power: {column: cooling, scale: 1200}}
  shops pv: {type: renewable, hub: shops, power: {column: 101_PV_1, scale: 0.0232}}
  shops gas: {<<: *gas, hub: shops}
  shops turbine: {<<: *turbine, hub: shops, max_power: 1500}
  shops boiler: {<<: *boiler, hub: shops}
  shops chiller: {<<: *chiller, hub: shops}
  shops absorber: {<<: *absorber, hub: shops}
  shops vent: {<<: *vent, hub: shops}

  works: {type: hub, bus: 13, buy_price: 0.6465, sell_price: {value: 0.6465, scale: 0.8}, trade_price: {value: 0.6465, scale: 0.64}}
  works power: {type: load, hub: works, power_factor: 0.95, power: {column: "3", scale: 0.000842}}
  works heating: {type: load, hub: works, carrier: heat, power: {column: heat, scale: 2400}}
  works cooling: {type: load, hub: works, carrier: cooling, power: {column: cooling, scale: 600}}
  works pv: {type: renewable, hub: works, power: {column: 101_PV_1, scale: 0.0309}}
  works gas: {<<: *gas, hub: works}
  works turbine: {<<: *turbine, hub: works, max_power: 2000}
  works boiler: {<<: *boiler, hub: works}
  works chiller: {<<: *chiller, hub: works}
  works absorber: {<<: *absorber, hub: works}
  works vent: {<<: *vent, hub: works}

network:
  file: bundled:case33bw.m
  min_voltage: 0.95
  max_voltage: 1.05
  load_profile: {column: "1", scale: 2.8e-07}  # 80 % of the rated loads at the region's peak
