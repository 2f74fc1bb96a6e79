"""Wide, long and day-per-row tables, reshaped into columns that share their times."""
