"""Dates, clock times, intervals and time zones, as exports write them."""
