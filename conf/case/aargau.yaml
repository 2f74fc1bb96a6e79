# A business with rooftop PV in the Swiss canton of Aargau. AEW Energie AG metered its load and PV in 2019 (CC0).
# Its battery and its tariff are made up. docs/case.md lists every key.
format: 1
name: aargau
currency: CHF
power_unit: kW
timezone: Europe/Zurich
step: 15min
series: {path: "bundled:aargau.parquet", units: {load: kW, pv: kW}}

devices:
  grid:  # made up
    type: grid
    buy_price:
      value: 0.18
      periods: [{from: "07:00", to: "20:00", days: mon-fri, price: 0.28}]
    sell_price: 0.07
    peak_price: 12  # per kW of each month's highest import
  site: {type: load, power: load}
  roof: {type: renewable, power: pv}
  battery:  # made up
    type: storage
    capacity: 100
    max_power: 50
    charge_efficiency: 0.95
    discharge_efficiency: 0.95
