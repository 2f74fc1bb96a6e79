"""The test of equal accuracy, against another implementation and against chance."""

import math

import numpy as np
import pytest
from scipy import stats

from forecasting.probabilistic.diebold_mariano import diebold_mariano

FIRST = np.array([2.1, 3.4, 2.9, 1.2, 1.8, 4.0, 3.7, 2.2, 2.6, 1.1, 1.9, 3.3, 2.8, 2.0])
SECOND = np.array([2.6, 3.9, 3.8, 1.6, 1.5, 3.8, 3.9, 3.0, 3.3, 1.0, 1.7, 3.9, 3.5, 2.1])


# From dm_test of the package dieboldmariano 1.1.0, with h=window and variance_estimator="bartlett".
@pytest.mark.parametrize(
    ("window", "statistic", "p_value"),
    [(1, -3.010084062, 0.010042244), (3, -2.612283986, 0.021498850), (5, -3.459700762, 0.004228645)],
)
def test_it_agrees_with_another_library(window, statistic, p_value):
    found = diebold_mariano(FIRST - SECOND, window)
    assert (found.statistic, found.p_value) == pytest.approx((statistic, p_value))


def test_without_correlation_its_interval_is_that_of_a_paired_t_test():
    found = diebold_mariano(FIRST - SECOND, 1)
    assert (found.low, found.high) == pytest.approx(tuple(stats.ttest_rel(FIRST, SECOND).confidence_interval()))


def test_overlapping_errors_of_equals_seldom_seem_to_differ():
    noise = np.random.default_rng(0).normal(size=(1000, 92))
    overlapping = noise[:, 2:] + noise[:, 1:-1] + noise[:, :-2]
    shares = {
        window: np.mean([diebold_mariano(row, window).p_value < 0.05 for row in overlapping]) for window in (1, 7)
    }
    assert shares[7] < 0.1 and shares[1] > 0.2


def test_differences_without_spread_and_too_few_of_them():
    assert diebold_mariano(np.zeros(10), 2).p_value == 1
    assert diebold_mariano(np.ones(10), 2).p_value == 0
    few = diebold_mariano(np.arange(5.0), 3)
    assert few.mean == 2 and math.isnan(few.p_value)
