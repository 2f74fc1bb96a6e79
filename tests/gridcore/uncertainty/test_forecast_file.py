"""Tables of forecasts from elsewhere are read as their makers mean them, or refused."""

from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

from gridahead.inputs.forecasts import open_forecast, split_forecast
from gridcore.errors import DataError, SettingsError
from gridcore.uncertainty.outside import at_levels
from tests.helpers import DAY, frame, grid, load, plant, renewable

HOUR = pd.Timedelta("1h")
MIDNIGHT = pd.Timestamp(DAY, tz="UTC")
TIMES = pd.date_range(MIDNIGHT, periods=3, freq="1h")
NAN = np.nan


def home(zone="UTC", start="2025-01-10", **keys):
    """Return a case whose five days of readings end as DAY begins."""
    series = {"path": frame({"load": np.full(120, 2.0)}, start, zone=zone), **keys}
    return plant({"grid": grid(), "house": load("load")}, series, timezone=zone)


CASE = home()


def ours(values=(1, 2, 3), times=TIMES, issued=MIDNIGHT, **columns):
    return pd.DataFrame({"issued": issued, "time": times, "series": "load", "q0.5": values, **columns})


def seen(forecast, now=MIDNIGHT, case=CASE, times=TIMES, column="load"):
    """Return the quantiles of some hours as of `now`, with a column for each level."""
    issues = open_forecast(forecast, case).columns[column]
    return pd.DataFrame(issues.latest(now.value, times.asi8, HOUR.value)[0], columns=issues.levels)


def medians(*arguments, **keywords):
    return pytest.approx(seen(*arguments, **keywords)[0.5].tolist(), nan_ok=True)


class Darts:
    """Stands for a TimeSeries. Like that, it names its index as the user did and has no time zone."""

    def __init__(self, columns, times=TIMES):
        self._frame = pd.DataFrame(columns, times.tz_localize(None).rename("when"))

    def to_dataframe(self, *, suppress_warnings):
        return self._frame


def test_the_latest_issue_is_the_one_that_a_search_of_all_rows_finds():
    random = np.random.default_rng(0)
    issued, times = (
        MIDNIGHT + pd.to_timedelta(random.integers(0, count, 300), unit) for count, unit in [(600, "min"), (12, "h")]
    )
    table = ours(random.random(300), times, issued).drop_duplicates(["issued", "time"])
    table.loc[::7, "q0.5"] = NAN
    issues = open_forecast({"path": table, "step": "1h"}, CASE).columns["load"]
    hours = pd.date_range(MIDNIGHT - HOUR, periods=14, freq="1h")
    for now in (MIDNIGHT - HOUR, *issued[:20], *(issued[:20] - pd.Timedelta(1))):
        latest = table[table["issued"] <= now].dropna().sort_values("issued").groupby("time")["q0.5"].last()
        np.testing.assert_array_equal(issues.latest(now.value, hours.asi8, HOUR.value)[0][:, 0], latest.reindex(hours))


def test_two_quantiles_of_a_normal_distribution_give_the_others():
    normal, wanted = NormalDist(5, 2), (0.001, 0.3, 0.5, 0.99)
    found = at_levels(np.array([normal.inv_cdf(0.2), normal.inv_cdf(0.7)]), (0.2, 0.7), wanted)
    assert found == pytest.approx([normal.inv_cdf(level) for level in wanted])


def nixtla(**columns):
    return pd.DataFrame({"unique_id": "load", "ds": TIMES, **columns, "y": 99.0})


@pytest.mark.parametrize(
    "table",
    [
        ours(**{"q0.1": 0.0, "q0.9": 4.0, "actual": 99.0}),
        ours(**{"q0.1": 0.0, "q0.9": 4.0}).set_index(["issued", "time"]),
        ours(p10=0.0, p90=4.0).drop(columns="series"),
        ours(**{"q0.1": 4.0, "q0.9": 0.0}),
        nixtla(**{"M-median": [1, 2, 3], "M-lo-80": 0.0, "M-hi-80": 4.0}),
        nixtla(**{"M": [1, 2, 3], "M-lo-80.0": 0.0, "M-hi-80.0": 4.0}),
        nixtla(**{"M": 7.0, "M_ql0.5": [1, 2, 3], "M_ql0.1": 0.0, "M_ql0.9": 4.0, "M-loc": 7.0, "M-scale": 1.0}),
        {"path": nixtla(**{"A": 7.0, "M": [1, 2, 3], "M-lo-80": 0.0, "M-hi-80": 4.0}), "model": "M"},
        {"path": pd.concat([ours(7, model="A"), ours(model="M", p10=0.0, p90=4.0)]), "model": "M"},
        {"path": pd.concat([ours(7, run="A"), ours(run="M", p10=0.0, p90=4.0, yesterday=7)]), "model": "M"},
        Darts({"load_q0.100": 0.0, "load_q0.500": [1, 2, 3], "load_q0.900": 4.0, "load": 99.0, "other_q0.500": 1.0}),
        Darts({f"load_s{n}": value for n, value in enumerate([0.0] * 5 + [[1, 2, 3]] + [4.0] * 5)}),
    ],
)
def test_each_layout_gives_the_same_quantiles(table):
    assert seen(table)[[0.1, 0.5, 0.9]].to_numpy().tolist() == [[0, 1, 4], [0, 2, 4], [0, 3, 4]]
    assert seen(table, MIDNIGHT - pd.Timedelta(1)).isna().all(axis=None)


@pytest.mark.parametrize(("stamps", "shift"), [("start", 0 * HOUR), ("end", HOUR)])
@pytest.mark.parametrize("rows", [1, 3])
def test_a_cutoff_is_known_when_its_interval_has_ended(stamps, shift, rows):
    table = nixtla(M=[1, 2, 3], cutoff=MIDNIGHT - HOUR + shift).assign(ds=TIMES + shift)[:rows]
    assert medians({"path": table, "stamps": stamps}) == [1, 2, 3][:rows] + [NAN] * (3 - rows)
    assert medians({"path": table, "stamps": stamps}, MIDNIGHT - pd.Timedelta(1)) == [NAN] * 3


def test_a_single_lead_of_each_issue_is_not_taken_for_the_step():
    table = nixtla(M=[1, 2, 3], cutoff=TIMES - 24 * HOUR)
    assert medians(table, MIDNIGHT - 22 * HOUR) == [1, 2, NAN]


def test_each_series_in_a_list_from_darts_is_issued_at_its_first_step():
    windows = [[Darts({"0": [1, 1, 1]}), Darts({"0": [2, 2, 2]}, TIMES + HOUR)]]
    assert medians(windows) == [1, 1, 1]
    assert medians(windows, MIDNIGHT + HOUR) == [1, 2, 2]


def test_a_table_without_times_of_issue_is_flagged_if_it_could_have_seen_later_readings():
    table = ours().drop(columns="issued")
    assert not open_forecast(table, CASE).warnings
    assert list(open_forecast(table, home(start="2025-01-12")).warnings) == [("issue_assumed", "load")]


@pytest.mark.parametrize(
    ("keys", "unit", "step", "values", "expected"),
    [
        ({}, None, "30min", [1, 3, 5, 7, 9], [2, 6, NAN]),
        ({}, None, "2h", [1, 3], [1, 1, 3]),
        ({}, "W", "1h", [1000, 2000, 3000], [1, 2, 3]),
        ({}, "kWh", "30min", [1, 3, 5, 7], [4, 12, NAN]),
        ({"units": {"load": "kWh"}}, None, "2h", [2, 6], [1, 1, 3]),
        ({"units": {"load": "MW"}}, "kW", "1h", [1000, 2000, 3000], [1, 2, 3]),
    ],
)
def test_other_steps_and_units_become_the_columns_rates(keys, unit, step, values, expected):
    table, case = ours(values, pd.date_range(MIDNIGHT, periods=len(values), freq=step)), home(**keys)
    assert medians({"path": table, "units": {"load": unit} if unit else {}}, case=case) == expected
    if unit:
        assert medians(table.assign(unit=unit), case=case) == expected
        assert medians(table.rename(columns={"q0.5": f"q0.5 [{unit}]"}), case=case) == expected


def test_an_issue_off_the_clock_is_weighted_by_time():
    quarter = HOUR / 4
    table = pd.concat([ours(4.0), ours([8.0, 12.0], TIMES[:2] + quarter, MIDNIGHT + quarter)])
    assert medians(table, MIDNIGHT + HOUR) == [0.25 * 4 + 0.75 * 8, 0.25 * 8 + 0.75 * 12, 0.25 * 12 + 0.75 * 4]


def test_stamps_without_a_zone_are_on_the_clock_of_the_readings():
    table, case = ours(times=TIMES.tz_localize(None), issued=pd.Timestamp(DAY)), home("Europe/Berlin")
    assert medians(table, case=case) == [2, 3, NAN]
    assert medians({"path": table, "timezone": "UTC"}, case=case) == [1, 2, 3]
    assert medians(table.rename(columns={"time": "time (UTC)"}), case=case) == [1, 2, 3]


def test_the_hour_that_the_clock_repeats_is_told_apart_and_the_one_it_skips_refused():
    case = home("Europe/Berlin")
    times = pd.date_range("2025-10-25 23:00Z", periods=4, freq="1h")
    wall = times.tz_convert("Europe/Berlin").tz_localize(None)
    table = pd.concat([ours([1, 2, 3, 4], wall, wall[0]), ours(9.0, wall[2:], wall[2])])
    assert medians(table, times[1], case, times) == [1, 2, 3, 4]
    with pytest.raises(DataError, match=r"skips 2025-03-30 02:00.*forecast\.timezone"):
        open_forecast(ours(times=pd.date_range("2025-03-30", periods=3, freq="1h")), case)


def test_empty_cells_leave_the_step_to_the_other_levels_or_an_older_issue():
    newer = ours([NAN, NAN, 5], **{"q0.1": [1, 1, NAN], "q0.9": [3, NAN, NAN]})
    assert medians(pd.concat([ours(7.0, issued=MIDNIGHT - HOUR), newer])) == [2, 7, 5]


def test_repeated_rows_pass_if_they_agree_or_a_key_chooses():
    assert medians(pd.concat([ours(), ours()])) == [1, 2, 3]
    assert medians({"path": pd.concat([ours(), ours(5)]), "duplicates": "first"}) == [1, 2, 3]
    assert medians({"path": pd.concat([ours(), ours(5)]), "duplicates": "last"}) == [5, 5, 5]


def test_files_are_read_in_their_dialects_and_joined(tmp_path):
    rows = "".join(f"15.01.2025 00:00;15.01.2025 0{hour}:00;load;{hour},5\r\n" for hour in range(3))
    (tmp_path / "a.csv").write_text(f"Prognose\r\nIssued;Time;Series;q0.5\r\n{rows};;;\r\n", encoding="utf-16")
    ours([8, 9], TIMES[1:], MIDNIGHT + HOUR).to_csv(tmp_path / "b.csv")
    assert medians(tmp_path / "a.csv") == [0.5, 1.5, 2.5]
    assert medians(str(tmp_path / "*.csv"), MIDNIGHT + HOUR) == [0.5, 8, 9]


@pytest.mark.parametrize(
    ("start", "value", "is_doubted"), [(-4, 2.5, False), (-4, 8, True), (0, 8, False), (0, 2000, True)]
)
def test_a_forecast_of_another_size_than_the_readings_is_flagged(start, value, is_doubted):
    times = pd.date_range(MIDNIGHT + start * 24 * HOUR, periods=96, freq="1h")
    assert (("forecast_scale", "load") in open_forecast(ours(value, times, times[0]), CASE).warnings) == is_doubted


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (ours().assign(series="laod"), 'forecasts "laod", and the case .* has the columns "load"'),
        (ours().assign(series=["load", None, "load"]), 'row 2: "series" is empty'),
        (ours().drop(columns="time"), 'no column "time"'),
        (ours().rename(columns={"issued": "made"}), 'if "made" says when'),
        (ours(issued=[MIDNIGHT, pd.NaT, MIDNIGHT]), "row 2"),
        (ours(issued="soon"), '"soon" in "issued" is no date'),
        (ours(NAN, pd.DatetimeIndex([None] * 3), pd.NaT).assign(series=None), "is empty"),
        (ours(NAN), 'no number for "load"'),
        (ours(["1", "2", "3.1.4"]), 'row 3: "3.1.4"'),
        (ours().rename(columns={"q0.5": "q0.9"}), "single quantile"),
        (ours(**{"q1.5": 4}), "between 0 and 1"),
        (ours(median=4), "the same forecast"),
        (ours(unit="EUR/MWh"), "is in EUR/MWh"),
        (pd.concat([ours(), ours(5)]), "two different forecasts .* forecast.duplicates"),
        (pd.concat([nixtla(M=1), nixtla(M=2)]), "add a column issued"),
        (nixtla(), "y or actual is never taken"),
        (nixtla(A=1, B=2), 'forecasts of "A", "B"; choose one'),
        ({"path": nixtla(NHITS=1), "model": "NHIST"}, 'did you mean "NHITS"'),
        ({"path": ours(), "model": "A"}, "names no model"),
        ({"path": ours(), "units": {"laod": "W"}}, 'did you mean "load"'),
        (frame({"load": np.ones(8 * 24)}), "last_points_only=False"),
        ("missing.csv", "there is no file"),
    ],
)
def test_a_table_that_cannot_be_understood_is_refused(table, message):
    with pytest.raises(DataError, match=message):
        open_forecast(table, CASE)


def test_a_nameless_series_needs_a_case_with_one_uncertain_column():
    case = plant(
        {"grid": grid(), "house": load("load"), "roof": renewable("pv")}, frame({"load": [1, 1], "pv": [1, 1]})
    )
    with pytest.raises(DataError, match="does not say which series"):
        open_forecast(ours().drop(columns="series"), case)


def test_a_word_is_told_from_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("mine", "naive"):
        (tmp_path / name).touch()
    assert [split_forecast(word) for word in (None, "naive", "prefect")] == [
        (None, None),
        ("naive", None),
        ("prefect", None),
    ]
    assert [split_forecast(path) for path in ("mine", "new.csv")] == [(None, "mine"), (None, "new.csv")]
    for wrong in (True, [], {"model": "M"}, {"path": "a.csv", "zone": "UTC"}):
        with pytest.raises(SettingsError, match=r"^variants\.a\.forecast"):
            split_forecast(wrong, "variants.a.forecast")
