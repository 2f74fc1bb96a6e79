# The 33-bus feeder of Baran and Wu with the devices of Ye et al., "A robust optimization method for new distribution
# systems based on adaptive data-driven polyhedral sets". What the paper does not give is marked as assumed.
format: 1
name: feeder33
currency: yuan
power_unit: kW
timezone: UTC
step: 1h
series: bundled:rts_gmlc.parquet  # assumed: modelled profiles in MW, scaled to the ratings below

devices:
  grid:
    type: grid
    max_import: 2000
    max_export: 0
    buy_price:  # assumed
      value: 0.6
      periods:
        - {from: "00:00", to: "07:00", price: 0.3}
        - {from: "07:00", to: "12:00", price: 1.0}
        - {from: "17:00", to: "22:00", price: 1.0}
  pv19: {type: renewable, bus: 19, max_apparent_power: 1000, power: {column: 101_PV_1, scale: 0.038610}}  # of 25.9 MW
  pv29: {type: renewable, bus: 29, max_apparent_power: 1000, power: {column: 102_PV_1, scale: 0.039063}}  # of 25.6 MW
  battery22: &battery
    type: storage
    bus: 22
    capacity: 1200
    max_power: 600
    min_soc: 0.05
    max_soc: 0.95
    charge_efficiency: 0.95  # assumed, like the next
    discharge_efficiency: 0.95
  battery27: {<<: *battery, bus: 27}
  capacitor6: {type: capacitor, bus: 6, steps: 6, step_power: 50, max_moves: 5}
  capacitor26: {type: capacitor, bus: 26, steps: 6, step_power: 50, max_moves: 5}
  tap: {type: tap_changer, bus: 1, min_step: -5, max_step: 5, step_voltage: 0.01, max_moves: 10}  # assumed: the moves

network:
  file: bundled:case33bw.m
  min_voltage: 0.95
  max_voltage: 1.05
  # Assumed: at the region's peak of 2850 MW the loads are at half their rating, which the import limit just covers.
  load_profile: {column: "1", scale: 1.7544e-07}
