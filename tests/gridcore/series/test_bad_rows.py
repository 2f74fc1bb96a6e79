import json

import numpy as np
import pandas as pd
import pytest

import gridahead
from gridcore.errors import DataError

TIMES = pd.date_range("2025-01-15", periods=8, freq="1h")
GOOD = [f"{time},{hour}.5" for hour, time in enumerate(TIMES)]
LOADS = [hour + 0.5 for hour in range(8)]


def inspected(folder, lines, **keys):
    (folder / "meter.csv").write_text("\n".join(["time,load", *lines]) + "\n")
    return gridahead.inspect(folder / "meter.csv", timezone="Europe/Berlin", **keys)


@pytest.mark.parametrize("place", [4, 8])
@pytest.mark.parametrize(
    ("row", "problem", "third"),
    [
        ("1970-01-01 00:00:07,9.5", "55 years from the other rows", 2.5),
        ("2099-01-15 02:00:00,9.5", "74 years from the other rows", 2.5),
        ("0001-01-01 00:00:00,9.5", "years", 2.5),
        ("2025-02-30 02:00:00,9.5", "no day 30", 2.5),
        ("2025-01-15 02:00:00,9.5", "is 9.5 at 2025-01-15 02:00", 9.5),
        ("2025-01-15 02:23:00,9.5", "not on the steps of 1h", 2.5),
        ("2025-01-15 02:00:00,9..5", "is not a number", 2.5),
        ("2025-01-15 0x:00:00,9.5", "is not a time", 2.5),
        ("2025-01-15 02:00:00+05:00,9.5", "offset", 2.5),
        ("2025-01-15 02:00:00,92025-01-15 03:00:00,9.5", "past the last column", 2.5),
        ("\0\0\0\0", "damaged|not text", 2.5),
    ],
)
def test_a_bad_row_is_refused_or_else_skipped_and_named(tmp_path, row, problem, third, place):
    lines = [*GOOD[:place], row, *GOOD[place:]]
    with pytest.raises(DataError, match=problem):
        inspected(tmp_path, lines)
    result = inspected(tmp_path, lines, bad_rows="skip")
    assert result.table["load"].tolist() == [*LOADS[:2], third, *LOADS[3:]]
    assert result.table.index.tz_localize(None).tolist() == TIMES.tolist()
    assert result.flags == ("bad_rows",)
    assert f"meter.csv, line {place + 2}: " in result.warnings[0]


def test_a_logger_without_a_clock_may_write_most_of_the_rows(tmp_path):
    lost = [f"{time},9.5" for time in pd.date_range("1970-01-01", periods=50, freq="1min")]
    result = inspected(tmp_path, GOOD + lost, bad_rows="skip")
    assert result.table["load"].tolist() == LOADS
    assert "as in 49 more rows" in result.warnings[0]


def test_a_stated_choice_among_duplicates_needs_no_warning(tmp_path):
    result = inspected(tmp_path, [*GOOD, "2025-01-15 02:00:00,9.5"], bad_rows="skip", duplicates="first")
    assert (result.table["load"].tolist(), result.flags) == (LOADS, ())


def test_a_file_that_is_mostly_bad_is_still_refused(tmp_path):
    with pytest.raises(DataError, match=r"data\.decimal"):
        inspected(tmp_path, GOOD, bad_rows="skip", decimal=",")


def test_a_reading_in_the_hour_that_the_clock_skips_is_left_out(tmp_path):
    lines = [line.replace("01-15", "03-30") for line in GOOD]
    result = inspected(tmp_path, lines, bad_rows="skip")
    assert result.table["load"].tolist() == [*LOADS[:2], *LOADS[3:]]
    assert "data.timezone=UTC+01:00" in result.warnings[0]


@pytest.mark.parametrize("is_json", [False, True])
def test_a_line_that_is_cut_off_within_quotes_leaves_a_gap(tmp_path, is_json):
    pairs = zip(map(str, TIMES), LOADS, strict=True)
    lines = [json.dumps({"time": time, "load": kw}) if is_json else f'"{time}","{kw}"' for time, kw in pairs]
    lines[4] = lines[4][:-3]
    (tmp_path / "log").write_text("\n".join(lines if is_json else ["time,load", *lines]))
    result = gridahead.inspect(tmp_path / "log", bad_rows="skip")
    np.testing.assert_array_equal(result.table["load"], [*LOADS[:4], np.nan, *LOADS[5:]])
    assert result.flags == ("bad_rows",)


def test_the_brackets_of_a_json_list_are_no_torn_lines(tmp_path):
    records = [json.dumps({"time": str(time), "load": kw}) for time, kw in zip(TIMES, LOADS, strict=True)]
    (tmp_path / "log").write_text("[\n" + ",\n".join(records) + "\n]\n")
    result = gridahead.inspect(tmp_path / "log", bad_rows="skip")
    assert (result.table["load"].tolist(), result.flags) == (LOADS, ())
