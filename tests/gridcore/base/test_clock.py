import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridcore.base.clock import iso_texts, nanoseconds, parse_duration, parse_moment
from gridcore.errors import SettingsError
from gridcore.series.table import resample
from gridcore.uncertainty.naive import Yesterday


@pytest.mark.parametrize(("text", "minutes"), [("15min", 15), ("1h30min", 90), ("1.5 hours", 90), ("2D", 2880), (0, 0)])
def test_durations(text, minutes):
    assert parse_duration(text) == pd.Timedelta(minutes=minutes)


@pytest.mark.parametrize("text", [15, "-1h", "5us", "1month", "", "9999999999d"])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(ValueError, match="duration|century"):
        parse_duration(text)


@pytest.mark.parametrize("text", ["03/04/2025", "2025-10-26T02:30", "2025-03-30T02:30", "9999-01-01"])
def test_an_unclear_moment_is_refused(text):
    with pytest.raises(SettingsError, match="day: "):
        parse_moment(text, "Europe/Berlin", "day")


def test_iso_texts_are_those_of_the_standard_library():
    times = pd.date_range("2025-11-01", periods=60, freq="1h", tz="America/St_Johns")
    assert iso_texts(times).tolist() == [moment.isoformat() for moment in times]


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=12), st.integers(1, 6), st.integers(1, 6), st.integers(-8, 8))
def test_resampling_is_the_mean_of_a_step_function(values, step, new_step, shift):
    fine = np.pad(np.repeat(np.array(values, dtype=float), step), (8, 80), constant_values=np.nan)
    expected = fine[8 + shift : 8 + shift + 10 * new_step].reshape(10, new_step).mean(axis=1)
    assert resample(np.array(values, dtype=float), 0, step, shift, new_step, 10) == pytest.approx(expected, nan_ok=True)


def test_yesterday_follows_the_local_clock_and_skips_what_has_not_arrived():
    times = pd.date_range("2025-03-27", periods=120, freq="1h", tz="Europe/Berlin")
    values = (100 * times.day + times.hour).to_numpy(dtype=float)
    values[values == 2905] = np.nan
    naive = Yesterday(values, times, nanoseconds(times + pd.Timedelta("1h")))
    rows = times.get_indexer(pd.to_datetime([f"2025-03-31 {hour}:00+02:00" for hour in ("02", "11", "12")]))
    noon = pd.Timestamp("2025-03-30 12:00+02:00").value
    assert naive.values(noon, rows).tolist() == [2902, 3011, 2912]
    assert naive.values(noon - 1, rows).tolist() == [2902, 2911, 2912]
    assert naive.values(times[70].value, np.flatnonzero(values == 3005)).tolist() == [2805]
