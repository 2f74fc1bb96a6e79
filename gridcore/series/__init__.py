"""The reader of time series, and the table that it returns. `reader.py` describes its stages."""

from gridcore.series.reader import read_series
from gridcore.series.source import Source
from gridcore.series.table import SeriesTable

__all__ = ["SeriesTable", "Source", "read_series"]
