"""Running controllers: over the days of a backtest, or call by call on a live plant."""
