# Chen et al. (2018), "Collaborative optimal pricing and day-ahead and intra-day integrative dispatch of the active
# distribution network with multi-type active loads", Energies
case: priced14  # or yours, with one contract, one store and one generator that sells heat
day: 2020-07-15
step: null  # by default, the case's
modes:  # keys of the generator
  power-led: {}
  heat-priced:
    heat_price:
      value: 0.12
      periods: [{from: "21:00", to: "06:00", price: 0.18}, {from: "11:00", to: "16:00", price: 0.06}]
  heat-led: {heat_led: true, heat_demand: 100}  # assumed
depth_wear:  # assumed: a lithium iron phosphate battery at 1,000 yuan/kWh
  replacement_cost: 1000000
  cycle_life: {0.2: 60000, 0.4: 20000, 0.6: 10000, 0.8: 6000, 1: 4000}
solver: {gap: 0.00001}
seed: 0
sizes:
  tiny: {step: 1h, solver: {gap: 0.0001}}
  full: {solver: {gap: 0.000001}}
