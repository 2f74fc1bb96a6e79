"""Quantiles and their errors: calibration, scores, and the copula that joins them into paths."""
