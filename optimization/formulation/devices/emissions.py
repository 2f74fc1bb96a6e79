"""What the grid and generators emit, in the program."""

import cvxpy as cp
import numpy as np

from optimization.formulation.model import Model
from optimization.formulation.products import product


def emitted_by(model: Model, name: str, power: cp.Variable) -> cp.Expression:
    """Return what a device emits at a power in each step, in tonnes per hour over the base power."""
    return product(model.data(lambda w: np.maximum(w[name]["emission_factor"], 0) * w.case.unit_mw), power)
