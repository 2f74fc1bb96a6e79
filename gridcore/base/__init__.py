"""Shared basics: array types, clocks and calendars, units, checked settings, and the words that exports use."""
