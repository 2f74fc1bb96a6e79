"""Values over time: signals, time-of-use prices, daily time spans, and stated error distributions."""
