# The feeder of He et al. (2024), doi:10.1109/ACCESS.2024.3419226, with their prices, contract and elasticities.
# What the paper does not give is marked as assumed.
format: 1
base: feeder14
name: priced14
unserved_price: 10

devices:
  grid:
    buy_price: 0
    sell_price: 0
    imbalance: null
    day_ahead_lead: 0h
    quadratic_cost:  # 100, 300 and 400 yuan an hour for the square of the MW
      value: 0.0003
      periods:
        - {from: "00:00", to: "07:00", value: 0.0001}
        - {from: "07:00", to: "12:00", value: 0.0004}
        - {from: "17:00", to: "22:00", value: 0.0004}
  pv: null
  turbine:
    energy_cost: null
    fuel: {price: 3.45, heating_value: 9.7, efficiency: 0.4, heat_loss: 0.03}
    heat_price: 0.12  # 0.1 yuan, times the heating coefficient of 1.2
  contract:
    type: interruptible
    bus: 14
    power: 100  # assumed: on top of that bus's load
    power_factor: 0.95
    base_price: 0.6
    instant_share: 0.5
    response_time: 1h
    max_calls: 2  # assumed, like the next two
    min_duration: 1h
    max_duration: 4h
  retail:
    type: tariff
    base_price: 0.6
    periods: {valley: 00:00-07:00, flat: [12:00-17:00, 22:00-24:00], peak: [07:00-12:00, 17:00-22:00]}
    elasticity:
      valley: {valley: -0.1, flat: 0.01, peak: 0.012}
      flat: {valley: 0.01, flat: -0.1, peak: 0.016}
      peak: {valley: 0.012, flat: 0.016, peak: -0.1}
    design: hourly
    min_price: 0.2  # assumed, like the next two
    max_price: 1.2
    max_bill: 1
