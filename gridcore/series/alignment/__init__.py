"""Putting readings on one regular grid of steps in UTC."""
