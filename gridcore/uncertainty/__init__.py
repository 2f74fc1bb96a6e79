"""Forecasts as values: quantiles, scenarios, forecast errors and the naive forecast."""
