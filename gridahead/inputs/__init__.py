"""Opening a verb's arguments: cases, series, scenarios and checkpoints."""
