"""Products of a parameter and an expression, step by step, that compile in little memory however many steps there are.

CVXPY's own `multiply` takes memory in the square of the steps: 10 GB for a year of quarter hours.
"""

import cvxpy as cp

#: The most steps that CVXPY multiplies at once.
_PIECE = 1000


def product(factors: cp.Parameter, values: cp.Expression) -> cp.Expression:
    """Return each step's value times its factor, such as a heat pump's output in kW times 1 / COP."""
    if factors.size <= _PIECE or not _are_alike(factors, values):
        return cp.multiply(factors, values)
    pieces = (slice(first, first + _PIECE) for first in range(0, factors.size, _PIECE))
    return cp.hstack([cp.multiply(factors[piece], values[piece]) for piece in pieces])


def weighted_sum(weights: cp.Parameter | float, values: cp.Expression) -> cp.Expression:
    """Return the sum of each step's value times its weight, such as a power times its price."""
    if isinstance(weights, cp.Parameter) and _are_alike(weights, values):
        return weights @ values
    return cp.sum(cp.multiply(weights, values))


def _are_alike(parameter: cp.Parameter, values: cp.Expression) -> bool:
    return parameter.ndim == 1 and parameter.shape == values.shape
