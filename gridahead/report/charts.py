"""The names of `gridahead.display.charts`, for the modules that still import them from here."""

from gridahead.display.charts import BLUE, GREY, INK, PALETTE, add_band, add_line, clock, fan_chart, label, panels

__all__ = ["BLUE", "GREY", "INK", "PALETTE", "add_band", "add_line", "clock", "fan_chart", "label", "panels"]
