from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance_nd

from forecasting.scenarios.reduction import match_marginals, reduce_scenarios
from gridcore.uncertainty.scenarios import Scenarios
from tests.helpers import frame

METHODS = ["forward", "backward", "kmedoids"]


def paths(values, weights=None):
    count, series, steps = np.shape(values)
    weights = np.full(count, 1 / count) if weights is None else weights
    return Scenarios(frame({"x": np.zeros(steps)}).index, tuple("abc"[:series]), np.array(values, dtype=float), weights)


def walks(count, seed):
    random = np.random.default_rng(seed)
    return paths(random.standard_normal((count, 2, 6)).cumsum(axis=2), random.dirichlet(np.full(count, 3)))


def distance(drawn, kept):
    flat = drawn.values.reshape(len(drawn), -1)
    return drawn.weights @ cdist(flat, flat[list(kept)]).min(axis=1)


@pytest.mark.parametrize("method", METHODS)
def test_three_of_ten_are_near_the_best_and_the_distance_is_scipys(method):
    ratios = []
    for seed in range(20):
        drawn = walks(10, seed)
        kept = reduce_scenarios(drawn, 3, np.ones(2), method)
        assert (len(kept), kept.weights.sum()) == (3, pytest.approx(1))
        exact = wasserstein_distance_nd(
            drawn.values.reshape(10, -1), kept.values.reshape(3, -1), drawn.weights, kept.weights
        )
        assert kept.distance == pytest.approx(exact)
        ratios.append(exact / min(distance(drawn, chosen) for chosen in combinations(range(10), 3)))
    assert np.mean(ratios) < (1.01 if method == "kmedoids" else 1.05)


@pytest.mark.parametrize("seed", range(4))
def test_the_greedy_methods_follow_their_definitions(seed):
    drawn, forward, backward = walks(30, seed), set(), set(range(30))
    while len(forward) < 5:
        forward.add(min(set(range(30)) - forward, key=lambda path: distance(drawn, forward | {path})))
    while len(backward) > 5:
        backward.remove(min(backward, key=lambda path: distance(drawn, backward - {path})))
    found = [reduce_scenarios(drawn, 5, np.ones(2), method).distance for method in METHODS]
    assert found[:2] == pytest.approx([distance(drawn, forward), distance(drawn, backward)])
    assert found[2] <= found[0] + 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_the_larger_series_decides_and_twins_merge(method):
    drawn = paths([[[0], [0]], [[0], [1]], [[1], [0]], [[1], [1]]])
    for series, sizes in enumerate(([10, 1], [1, 10])):
        assert sorted(reduce_scenarios(drawn, 2, np.array(sizes), method).values[:, series, 0]) == [0, 1]
    kept = reduce_scenarios(paths([[[1]], [[1]], [[1]], [[5]]]), 3, np.ones(1), method)
    assert (kept.values.ravel().tolist(), kept.weights.tolist(), kept.distance) == ([1, 5], [0.75, 0.25], 0)
    one = reduce_scenarios(paths([[[1]], [[2]], [[9]]], np.array([0.3, 0.4, 0.3])), 1, np.ones(1), method)
    assert (one.values.item(), one.distance) == (2, pytest.approx(2.4))


def test_matching_gives_each_path_the_mean_of_its_slice():
    drawn = paths(np.arange(10.0).reshape(10, 1, 1))
    matched = match_marginals(paths([[[5]], [[4]]], np.array([0.2, 0.8])), drawn, np.ones(1))
    assert matched.values.ravel() == pytest.approx([8.5, 3.5])


def test_matching_restores_the_spread_that_a_reduction_loses():
    drawn, net = paths(np.random.default_rng(0).gamma(2, size=(500, 2, 24))), np.array([1.0, -2.0])
    kept = reduce_scenarios(drawn, 8, np.abs(net))
    matched = match_marginals(kept, drawn, net)

    def spread(scenarios):
        load = np.tensordot(scenarios.values, net, (1, 0))
        return np.sqrt(scenarios.weights @ (load - scenarios.weights @ load) ** 2).mean()

    assert spread(kept) < 0.7 * spread(drawn) < 0.85 * spread(drawn) < spread(matched) <= spread(drawn)
    assert np.tensordot(matched.weights, matched.values, 1) == pytest.approx(drawn.values.mean(axis=0), abs=0.05)
    assert matched.values.min() >= 0
