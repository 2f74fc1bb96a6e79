"""A forecaster's inputs: windows of readings, calendar and solar features, and the split by time."""
