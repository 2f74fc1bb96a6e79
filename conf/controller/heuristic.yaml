# Appliances are timed by a population search, or left at their usual times.
name: heuristic
