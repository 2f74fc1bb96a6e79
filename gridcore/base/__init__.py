"""Shared basics: array types, clocks and calendars, units, checked settings, column names and header words."""
