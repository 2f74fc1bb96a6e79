"""What the grid and generators emit, in the program."""

import cvxpy as cp
import numpy as np

from optimization.formulation.model import Model


def emitted_by(model: Model, name: str, power: cp.Variable) -> cp.Expression:
    return cp.multiply(model.data(lambda w: np.maximum(w[name]["emission_factor"], 0) * w.case.unit_mw), power)
