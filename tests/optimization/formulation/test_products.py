import cvxpy as cp
import numpy as np
import pytest

from optimization.formulation.products import product, weighted_sum


@pytest.mark.parametrize("steps", [3, 2500])
def test_products_equal_numpys_once_compiled(steps):
    numbers, powers = np.random.default_rng(0).normal(size=(2, steps))
    factors, values, scaled = cp.Parameter(steps, value=numbers), cp.Variable(steps), cp.Variable(steps)
    problem = cp.Problem(
        cp.Minimize(weighted_sum(factors, values)), [values == powers, scaled == product(factors, values)]
    )
    assert problem.solve(cp.CLARABEL, enforce_dpp=True) == pytest.approx(numbers @ powers)
    assert scaled.value == pytest.approx(numbers * powers, abs=1e-7)
