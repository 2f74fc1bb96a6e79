import numpy as np
import pytest

from gridahead.results.metrics.significance import DailyCosts, cost_difference


@pytest.mark.parametrize(("days", "persistence", "least"), [(5, 0, 0.93), (7, 0, 0.93), (28, 0, 0.93), (28, 0.3, 0.89)])
def test_two_runs_that_differ_only_by_luck_tie_in_about_95_percent_of_backtests(days, persistence, least):
    noise = np.random.default_rng(0).normal(size=(300, days))
    for day in range(1, days):
        noise[:, day] += persistence * noise[:, day - 1]
    differences = [cost_difference(DailyCosts(10 + costs), DailyCosts(np.full(days, 10.0))) for costs in noise]
    assert least <= np.mean([low <= 0 <= high for _, low, high in differences]) <= 0.99


def test_a_long_backtest_has_the_interval_of_a_sum_of_independent_days():
    costs = np.random.default_rng(1).normal(size=1000)
    cost, low, high = cost_difference(DailyCosts(costs), DailyCosts(np.zeros(1000)))
    assert cost == pytest.approx(costs.sum())
    assert (high - low) / 2 == pytest.approx(1.96 * np.sqrt(1000), rel=0.1)


def test_four_days_are_too_few():
    assert cost_difference(DailyCosts(np.ones(4)), DailyCosts(np.zeros(4))) is None


@pytest.mark.parametrize("days", [7, 30])
@pytest.mark.parametrize("distribution", ["normal", "gumbel"])
def test_two_runs_whose_peaks_differ_only_by_luck_mostly_tie(days, distribution):
    ties = []
    for peaks in 10 + getattr(np.random.default_rng(0), distribution)(size=(200, 2, days)):
        _, low, high = cost_difference(*(DailyCosts(np.full(days, run.max() / days), [run]) for run in peaks))
        ties.append(low <= 0 <= high)
    assert 0.9 <= np.mean(ties) <= 0.99
