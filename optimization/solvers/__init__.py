"""Pure mathematics: conic and mixed-integer programs, and metaheuristics. Nothing here knows a plant."""
