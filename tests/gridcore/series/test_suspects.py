import numpy as np
import pandas as pd
import pytest

from gridcore.series.suspects import Fault, find_suspects, set_aside
from tests.helpers import measured, weather

HOUR = pd.Timedelta("1h")
#: Midnight after ten days of hourly readings.
AT = 240


def series(column="load", days=30):
    return weather(days)[column].to_numpy(copy=True)


def found(values, step=HOUR):
    return [(one.fault, one.first, one.stop) for one in find_suspects(values, step) if one.fault is not Fault.CLEARED]


def changed(column, rows, change):
    values = series(column)
    values[rows] = change(values[rows]) if callable(change) else change
    return values


FAULTS = {
    "a full register": ("load", AT, 65535, (Fault.SPIKE, AT, AT + 1)),
    "a code with a decimal point": ("load", AT, 65.535, (Fault.SPIKE, AT, AT + 1)),
    "a negative code": ("pv", AT, -9999, (Fault.SPIKE, AT, AT + 1)),
    "a code for days": ("load", slice(AT, AT + 20), 65535, (Fault.SPIKE, AT, AT + 20)),
    "a spike": ("load", AT, 500, (Fault.SPIKE, AT, AT + 1)),
    "a spike in the first row": ("load", 0, 7000, (Fault.SPIKE, 0, 1)),
    "W for a while": ("load", slice(AT, AT + 30), lambda kw: 1000 * kw, (Fault.UNIT_UP, AT, AT + 30)),
    "W for good": ("load", slice(AT, None), lambda kw: 1000 * kw, (Fault.UNIT_UP, AT, 720)),
    "PV in W": ("pv", slice(AT, None), lambda kw: 1000 * kw, (Fault.UNIT_UP, AT + 7, 720)),
    "MW": ("load", slice(AT, None), lambda kw: kw / 1000, (Fault.UNIT_DOWN, AT, 720)),
    "stuck": ("load", slice(AT, AT + 9), 7.5, (Fault.STUCK, AT, AT + 9)),
    "dead": ("load", slice(AT, AT + 9), 0, (Fault.DEAD, AT, AT + 9)),
    "dead PV": ("pv", slice(AT, AT + 72), 0, (Fault.IDLE, AT - 6, AT + 72 + 7)),
}


@pytest.mark.parametrize(("column", "rows", "change", "expected"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_found_from_its_first_row_to_its_last(column, rows, change, expected):
    assert found(changed(column, rows, change)) == [expected]


@pytest.mark.parametrize(
    "values",
    [
        series(),
        series("pv"),
        changed("load", AT, 140),
        changed("load", slice(AT, None), lambda kw: kw + 40),
        changed("load", slice(AT, None), lambda kw: kw + 400),
        changed("load", slice(AT, None), lambda kw: kw / 20),
        changed("pv", slice(AT, AT + 24), 0),
        changed("load", slice(AT, AT + 99), np.nan),
        series("pv").clip(max=5),
        series() - series("pv"),
        np.full(720, 10.0),
        np.zeros(720),
        np.repeat([0, 50.0, 10, 30] * 8, 24),
        np.where((np.arange(720) % 24 == 19) & (np.arange(720) > 100), 2, 0.004),
        np.full(720, np.nan),
        np.array([3.0]),
    ],
    ids=[
        *("load", "PV", "a peak", "a heat pump", "a new works", "a holiday", "a day of snow", "a gap", "clipping"),
        *("net load", "constant", "unused", "daily levels", "a device on standby", "empty", "one row"),
    ],
)
def test_what_is_real_is_believed(values):
    suspects = find_suspects(values, HOUR)
    assert found(values) == []
    assert not set_aside(suspects, len(values), HOUR, in_hindsight=True).any()
    assert not set_aside(suspects, len(values), HOUR, in_hindsight=False)[-48:].any()


def test_spikes_do_not_hide_each_other_however_often_they_come():
    rows = np.arange(AT, 700, 30)
    assert found(changed("load", rows, 9000)) == [(Fault.SPIKE, row, row + 1) for row in rows]


def test_one_small_reading_in_w_is_found_by_its_jump():
    """200 kW are only 13 times the record of 15, but 1,000 times the reading before."""
    assert found(changed("load", slice(AT, AT + 2), [0.2, 200])) == [(Fault.SPIKE, AT + 1, AT + 2)]
    assert found(changed("load", slice(AT, AT + 2), [8, 200])) == []


def test_a_flat_stretch_is_set_aside_for_a_week():
    values = changed("load", slice(AT, None), 7.5)
    suspects = find_suspects(values, HOUR)
    for in_hindsight, first in ((False, AT + 5), (True, AT)):
        rows = np.flatnonzero(set_aside(suspects, 720, HOUR, in_hindsight=in_hindsight))
        assert rows.tolist() == list(range(first, AT + 168))


@pytest.mark.parametrize("seed", range(12))
def test_no_reading_is_judged_by_a_later_one(seed):
    random = np.random.default_rng(seed)
    values = series(("load", "pv")[seed % 2])
    for _ in range(10):
        first = random.integers(720)
        rows = slice(first, first + random.choice([1, 1, 2, 4, 9, 60]))
        kinds = [65535, np.nan, 0, 7.5, 400, values[rows] * 1000, values[rows] / 1000]
        values[rows] = kinds[random.integers(len(kinds))]
    whole = set_aside(find_suspects(values, HOUR), 720, HOUR, in_hindsight=False)
    assert whole.any()
    for count in random.integers(1, 720, 60):
        early = set_aside(find_suspects(values[:count], HOUR), count, HOUR, in_hindsight=False)
        is_read = ~np.isnan(values[:count])
        assert early[is_read].tolist() == whole[:count][is_read].tolist()


def test_a_year_of_two_metered_sites_raises_no_alarm():
    sites = pd.read_parquet(measured("data/aargau_sites.parquet"))
    assert [found(column.to_numpy(float), HOUR / 4) for _, column in sites.items()] == [[]] * 4
