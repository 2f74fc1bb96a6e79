"""Training agents, scenario generators, delay compensators and frequency controllers for a case or a system."""
