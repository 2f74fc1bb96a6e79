"""Sampling scenarios from forecasts, and reducing them to a few."""
