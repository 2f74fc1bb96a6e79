import numpy as np
import pytest
from scipy.optimize import linprog

from rl.envs.merit_order import clear


@pytest.mark.parametrize("limits", [0, 1, 6])
def test_it_costs_what_a_general_solver_finds(limits):
    random = np.random.default_rng(limits)
    lowest = random.uniform(-0.2, 0.2, (60, 15))
    highest = lowest + random.uniform(0, 0.5, lowest.shape) * (random.random(lowest.shape) < 0.8)
    costs, slopes = random.integers(-1, 6, lowest.shape).astype(float), random.normal(size=(60, limits, 15))
    inside = random.uniform(lowest, highest)
    total, bounds = inside.sum(axis=1), (slopes @ inside[..., None])[..., 0] + random.uniform(0, 0.2, (60, limits))
    found = clear(lowest, highest, costs, total, slopes, bounds)
    assert found.powers.sum(axis=1) == pytest.approx(total)
    assert ((slopes @ found.powers[..., None])[..., 0] <= bounds + 1e-7).all()
    for state in range(60):
        box = np.column_stack([lowest[state], highest[state]])
        best = linprog(costs[state], slopes[state], bounds[state], np.ones((1, 15)), [total[state]], box)
        assert costs[state] @ found.powers[state] == pytest.approx(best.fun, abs=1e-7)


def test_what_cannot_be_met_is_missed_by_the_least():
    lowest, highest, costs = np.zeros((3, 2)), np.ones((3, 2)), np.tile([1.0, 2.0], (3, 1))
    slopes, bounds = np.tile([[1.0, 0.0]], (3, 1, 1)), np.array([[9], [9], [0.2]])
    found = clear(lowest, highest, costs, np.array([5, -1, 1.5]), slopes, bounds)
    assert found.powers == pytest.approx(np.array([[1, 1], [0, 0], [0.5, 1]]))
