"""Which lines to open: feeder reconfiguration and transmission switching."""
