"""The controllers that solve the formulation, a day ahead and at every step."""
