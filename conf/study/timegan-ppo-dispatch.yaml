# Li et al. (2023), doi:10.3389/fenrg.2023.1267713
case: rts73
split: {validation: "2020-10-01", test: "2020-11-01"}
days: {training: 32, validation: 8, test: 4}
seed: 0
seeds: 3
solver: {gap: 0.01}
checkpoints: []  # forecasters and a generator, in place of those that are trained here
trust: []  # the classes of your own networks among them
forecasters: [rts_pv, rts_wind, rts_load]
forecaster: {horizon: 24h, model: {members: 1, refit: false}, trainer: {max_epochs: 5, enable_progress_bar: false}}
generator: {model: {name: timegan}, trainer: {max_epochs: 4, enable_progress_bar: false}}
optimisers:
  optimiser: {}
  optimiser_margin: {line_margin: 0.05}
  optimiser_secure: {line_margin: 0.05, security: true}
epochs: 2
model: {batch_days: 32, updates_per_epoch: 4, warm_start_days: 12, generated: 0}
agents:  # all that learn by reinforcement take the same steps in the environment, and the same gradient steps
  warm_start: {epochs: 0}
  ppo: {warm_start_days: 0}
  a2c: {name: a2c, warm_start_days: 0}
  ddpg: {name: ddpg, warm_start_days: 0}
  warm_start_ppo: {}
  warm_start_ppo_generated: {generated: 4}
  warm_start_ppo_secure: {security: true}
sizes:
  tiny:
    case:
      name: ring
      power_unit: MW
      currency: USD
      timezone: UTC
      step: 4h
      series: bundled:rts_gmlc.parquet
      devices:
        town: {type: load, bus: 3, power: {column: "1", scale: 0.1}}
        wind: {type: renewable, bus: 2, power: {column: 309_WIND_1, forecast: 309_WIND_1_day_ahead}}
        coal: {type: generator, bus: 1, max_power: 300, energy_cost: 20}
        gas: {type: generator, bus: 3, max_power: 300, energy_cost: 40}
      network:
        base_kv: 138
        slack_bus: 1
        lines:
          - {from: 1, to: 2, r: 1, x: 10, max_power: 100, emergency_power: 120}
          - {from: 2, to: 3, r: 1, x: 10, max_power: 70, emergency_power: 90}
          - {from: 1, to: 3, r: 1, x: 10, max_power: 100, emergency_power: 120}
    days: {training: 6, validation: 2, test: 2}
    seeds: 1
    forecasters: []
    generator: {trainer: {max_epochs: 1}, model: {batches_per_epoch: 3, hidden: 8}}
    epochs: 1
    model: {batch_days: 4, updates_per_epoch: 1, warm_start_days: 2}
  full:
    days: {training: 150, validation: 31, test: 30}
    solver: {gap: 0.001}
    forecaster: {model: {members: null, refit: true}, trainer: {max_epochs: null}}
    generator: {trainer: {max_epochs: null}}
    epochs: 30
    model: {batch_days: 64, warm_start_days: 32}
