"""The one formulation of a plant as a mathematical program. docs/formulation.md gives the equations."""
