"""What is known when: readings as they arrive, prices as they are published, and the forecasts made from them.

Planners and controllers get their series only through this package, so that none of them can see the future.

- When a reading arrives is decided by `Timeline.available_at` in `timeline`: at the end of its interval, plus the
  case's `measurement_delay`.
- When a price is published is decided by `Timeline.published_at`, from the price's key `published`, and
  `ForecastProvider` in `forecasts` forecasts it until then. Any other column in `Case.known` counts as published as far
  ahead as its series has values. `gridcore.cases.loader` puts a column there if a device lists its key in
  `known_ahead`, as the grid does its prices, or a series lists it as `known`.
- A forecast from elsewhere counts from its time of issue, which `outside_column` keeps to.
- Which readings are suspect is decided by `screening`. They are gaps in `Timeline.rates`.
- When a day's plan is fixed is decided by `Case.planning_time`.

`scenarios` draws paths around the forecasts, `analogs` takes them from recent days, and `past_errors` measures how
earlier forecasts did. `case_forecaster`, `case_generator` and `late_readings` adapt trained models to a case's columns,
units and steps.
"""
