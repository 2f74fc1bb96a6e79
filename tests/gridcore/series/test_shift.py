import numpy as np
import pandas as pd
import pytest

import gridahead
from gridahead.cli import run
from gridcore.errors import DataError, GridaheadError
from gridcore.series import Source
from gridcore.series.recording import read_recording
from tests.helpers import frame, grid, load, plan, plant

BERLIN = "Europe/Berlin"


def counting(start, count, step="1h", zone=BERLIN):
    return frame({"price": range(count)}, start, step, zone)


def moved(table, shift, **keys):
    return gridahead.inspect(table, shift=shift, **keys).series


@pytest.mark.parametrize(
    ("shift", "start"),
    [
        ("2y", "2025-01-13"),
        ("104w", "2025-01-13"),
        ("+2 Years", "2025-01-13"),
        ("-1y", "2022-01-17"),
        ("1y1w", "2024-01-22"),
        ("-3d", "2023-01-13"),
        ("26w", "2023-07-17"),
        (0, "2023-01-16"),
    ],
)
def test_readings_keep_their_clock_times(shift, start):
    series = moved(counting("2023-01-16", 48), shift)
    assert series.start == pd.Timestamp(start, tz=BERLIN)
    assert series.frame["price"].tolist() == list(range(48))
    assert any("weekdays change" in note for note in series.notes) == (shift == "-3d")


@pytest.mark.parametrize(
    ("start", "shift", "expected", "note"),
    [
        ("2025-03-23", "1w", [0, 1, 3, 4, 5], "left out 1 row"),
        ("2025-10-19", "1w", [0, 1, 2, 2, 3, 4, 5], "used 1 row twice"),
        ("2025-03-30", "1w", [0, 1, 1, 2, 3, 4, 5], "used 1 row twice"),
        ("2025-10-26", "-1w", [0, 1, 2, 4, 5], "left out 1 row"),
        ("2024-10-27", "1y", [0, 1, 2, 3, 4, 5], None),
        ("2024-03-31", "1y", [0, 1, 2, 3, 4, 5], None),
        ("2025-03-30", "30w", [0, 1, 1, 1, 2, 3, 4, 5], "used 2 rows twice"),
    ],
    ids=["to spring", "to autumn", "from spring", "from autumn", "both autumn", "both spring", "spring to autumn"],
)
def test_the_hour_in_which_the_clock_changes(start, shift, expected, note):
    series = moved(counting(start, 6), shift)
    assert series.frame["price"].tolist() == expected
    assert series.start.hour == 0
    assert (series.frame.index.diff()[1:] == pd.Timedelta("1h")).all()
    assert [text for text in series.notes if "changes" in text] == ([f"{note} where the clock changes"] if note else [])


def test_quarter_hours_of_a_repeated_hour_keep_their_order():
    assert moved(counting("2025-10-19 01:45", 6, "15min"), "1w").frame["price"].tolist() == [0, *[1, 2, 3, 4] * 2, 5]


def test_over_a_year_every_reading_is_at_its_old_weekday_and_hour():
    times = pd.date_range("2022-01-01", "2023-01-01", freq="1h", tz=BERLIN)
    table = moved(pd.DataFrame({"code": 100.0 * times.day_of_week + times.hour}, times), "2y").frame
    differing = table.index[table["code"] != 100 * table.index.day_of_week + table.index.hour]
    assert differing.tolist() == [pd.Timestamp("2024-03-24 02:00", tz=BERLIN)]  # the clock skipped it in 2022


@pytest.mark.parametrize(
    ("stamps", "keys"),
    [
        (["2025-01-15 18:00", "2025-01-15 19:00"], {}),
        (["2025-01-15 19:00", "2025-01-15 20:00"], {"stamps": "end"}),
        (["2025-01-15T18:00+01:00", "2025-01-15T19:00+01:00"], {}),
        (["2025-01-15T17:00Z", "2025-01-15T18:00Z"], {}),
        (["2025-01-15 17:00", "2025-01-15 18:00"], {"timezone": "UTC"}),
    ],
)
def test_in_a_case_all_stamps_move_by_its_clock(tmp_path, stamps, keys):
    (tmp_path / "spot.csv").write_text("time,price\n" + "".join(f"{stamp},0.3\n" for stamp in stamps))
    case = plant({"grid": grid("price")}, {"path": tmp_path / "spot.csv", "shift": "26w", **keys}, timezone=BERLIN)
    assert case.tables[0].start == pd.Timestamp("2025-07-16 18:00+02:00")


def test_old_prices_are_billed_on_new_readings():
    prices, readings = counting("2023-01-18", 24) / 100, frame({"load": np.arange(24) == 18}, "2025-01-15", zone=BERLIN)
    case = plant(
        {"grid": grid("price"), "house": load("load")}, [readings, {"path": prices, "shift": "2y"}], timezone=BERLIN
    )
    assert plan(case).cost == pytest.approx(0.18)


def test_gaps_stay_gaps_and_long_steps_stay_on_their_grid():
    table = frame({"price": [1, np.nan, 3, 4, 5]}, "2025-01-15", "6h", BERLIN)
    series = moved(table, "26w")
    assert series.start == pd.Timestamp("2025-07-16 00:00+01:00")
    np.testing.assert_array_equal(series.frame["price"], table["price"])


def test_a_running_total_becomes_the_energy_of_each_step():
    meter = frame({"meter": [100, 101, 103, 106, 110]}, "2025-10-19", zone=BERLIN)
    table = gridahead.inspect(meter, shift="1w", totals=["meter"], units={"meter": "kWh"}).table
    assert table["meter"].dropna().tolist() == [1, 2, 3, 3, 4]


def test_the_command_line_takes_a_negative_shift(tmp_path):
    counting("2025-01-15", 3, zone="UTC").to_csv(tmp_path / "spot.csv")
    assert run(["inspect", f"data.path={tmp_path}/spot.csv", "data.shift=-1y", f"out={tmp_path}"]) == 0
    assert (tmp_path / "clean.csv").read_text().splitlines()[1].startswith("2024-01-17T00:00")


@pytest.mark.parametrize("shift", [2, "1h", "1.5y", "3m", "y", "", "1y-1w", True])
def test_a_shift_is_whole_days(shift):
    with pytest.raises(GridaheadError, match=r"shift.*like 2y, 3w or -1d"):
        moved(counting("2025-01-15", 3), shift)


@pytest.mark.parametrize(
    ("start", "shift", "message"),
    [
        ("2025-01-15", "999y", "outside the years"),
        ("2025-01-15", "-200y", "outside"),
        ("2025-03-23 02:00", "1w", "skips"),
    ],
)
def test_a_shift_to_nowhere_is_refused(start, shift, message):
    with pytest.raises(DataError, match=message):
        moved(counting(start, 4, "15min"), shift)


def test_a_recording_is_not_shifted():
    with pytest.raises(DataError, match="only dated series"):
        read_recording(Source(frame=pd.DataFrame({"time": [0, 0.1, 0.2, 0.3], "f": 50.0}), shift="1y"))
