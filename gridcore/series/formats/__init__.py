"""The file formats of time series, and telling them apart."""
