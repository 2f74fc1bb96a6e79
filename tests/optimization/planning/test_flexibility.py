import numpy as np
import pytest

import gridahead
from forecasting.scenarios.typical_days import clusters, merges, typical_days
from optimization.planning.flexibility import FlexibleResources
from tests.helpers import generator, plant, storage

WAVE = 50 + 20 * np.sin(2 * np.pi * np.arange(24) / 24)


def follow(net_loads, reserve=0, **devices):
    return FlexibleResources(plant(devices), 50).follow(np.atleast_2d(net_loads), reserve)


def test_merges_follow_the_papers_update_and_planted_clusters_are_found():
    assert merges(np.array([[0.0], [1], [4], [10]]), "average")[:, 2].tolist() == pytest.approx(
        [1, (16 + 9) / 2, (100 + 81 + 36) / 3]
    )
    random = np.random.default_rng(0)
    points = 10 * np.eye(6).repeat(20, axis=0) + random.normal(size=(120, 6))
    assert [len(set(clusters(points, method, None))) for method in ("average", "ward")] == [6, 6]


@pytest.mark.parametrize("method", ["paired", "ward", "mixture", "medoids"])
def test_weights_sum_to_one_and_means_give_back_the_mean_day(method):
    days = np.random.default_rng(0).uniform(size=(60, 3, 1)).round() + np.random.default_rng(1).normal(
        0, 0.05, (60, 3, 24)
    )
    found = typical_days(days, method, None)
    assert found.weights.sum() == pytest.approx(1)
    if method == "medoids":
        assert all((days == day).all(axis=(1, 2)).any() for day in found.days)
    else:
        assert np.tensordot(found.weights, found.days, 1)[1:] == pytest.approx(days.mean(axis=0)[1:])


def test_ramp_gaps():
    steepest = 20 * 2 * np.pi / 24
    assert not np.any(follow(WAVE, unit=generator(100, ramp_per_hour=steepest)))
    assert follow(WAVE, unit=generator(100, ramp_per_hour=0.8 * steepest)).ramp.any()
    jump = np.where(np.arange(24) < 12, 30, 55)
    assert follow(jump, unit=generator(100, ramp_per_hour=10)).ramp.sum() == pytest.approx(15)


def test_without_storage_or_ramps_the_limits_decide():
    found = follow(WAVE, unit=generator(60, min_power=40))
    assert found.deficit[0] == pytest.approx(np.maximum(WAVE - 60, 0), abs=1e-3)
    assert found.surplus[0] == pytest.approx(np.maximum(40 - WAVE, 0), abs=1e-3)
    assert follow(WAVE, 0.1, unit=generator(70)).deficit.max() == pytest.approx(7)
    assert not np.any(follow(WAVE, unit=generator(None)))


def test_more_storage_or_faster_ramps_never_leave_more_energy_short():
    days = WAVE + np.random.default_rng(0).normal(0, 8, (3, 24))

    def energy(capacity, ramp):
        found = follow(
            days, unit=generator(60, min_power=40, ramp_per_hour=ramp), store=storage(capacity, capacity / 2, 0.95)
        )
        return found.deficit.sum() + found.surplus.sum()

    assert energy(1, 3) > energy(20, 3) > energy(20, 30) > energy(80, 30)


def test_with_a_typical_day_for_each_day_the_study_gives_the_year():
    rows = gridahead.study("flexibility-assessment", size="tiny", methods=["ward", "paired"], typical=20).rows
    keys = ["peak_shortage", "ramp_shortage", "probability", "energy_short"]
    assert rows.loc[rows["view"] == "ward", keys].to_numpy() == pytest.approx(
        rows.loc[rows["view"] == "whole year", keys].to_numpy()
    )
