"""Paths from recent days."""

import numpy as np
import pandas as pd
import pytest

from forecasting.scenarios.analogs import AnalogEnsemble

TIMES = pd.date_range("2025-01-06", periods=40 * 24, freq="1h", tz="UTC")  # from a Monday
NOW = 32 * 24  # a Friday


def paths(values, now=NOW, steps=48, count=20):
    ensemble = AnalogEnsemble(np.asarray(values, dtype=float), TIMES, pd.Timedelta("1h"))
    return ensemble.paths(now - 1, now, now + steps, count)


def test_a_series_that_repeats_each_day_is_its_own_forecast():
    assert paths(TIMES.hour) == pytest.approx(np.tile(np.arange(24), (20, 2)))


def test_weekends_take_their_paths_from_weekends():
    noise = np.random.default_rng(0).uniform(0, 0.2, len(TIMES))
    drawn = paths(np.where(TIMES.day_of_week < 5, 10, 2) + noise)
    assert drawn[:, :24] == pytest.approx(10.1, abs=0.2)
    assert drawn[:, 24:] == pytest.approx(2.1, abs=0.2)


def test_an_anomaly_fades_as_it_did_before():
    random, values = np.random.default_rng(1), np.zeros(len(TIMES))
    for row in range(1, len(values)):
        values[row] = 0.8 * values[row - 1] + random.normal()
    raised = values.copy()
    raised[NOW - 1] += 2
    moved = (paths(raised + 20) - paths(values + 20)).mean(axis=0)
    assert moved[[0, 2, 20]] == pytest.approx(2 * 0.8 ** np.array([1, 3, 21]), abs=0.45)


def test_no_later_reading_is_used():
    values = np.random.default_rng(2).uniform(0, 5, len(TIMES))
    changed = np.where(np.arange(len(values)) < NOW + 7, values, 100.0)
    assert (paths(values, NOW + 7) == paths(changed, NOW + 7)).all()


def test_gaps_are_filled_and_a_first_day_has_no_paths():
    values = TIMES.hour.to_numpy(dtype=float)
    values[NOW - 30 : NOW - 25] = np.nan
    assert paths(values) == pytest.approx(np.tile(np.arange(24), (20, 2)))
    assert paths(values, now=5) is None
