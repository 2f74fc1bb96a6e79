"""Prices and games between several parties."""
