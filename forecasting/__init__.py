"""Probabilistic forecasts of PV, wind, load and prices, scenarios made from them, and delay compensation."""
