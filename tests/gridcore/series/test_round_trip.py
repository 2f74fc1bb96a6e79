"""Random series, written in random combinations of forms and read back."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridahead

DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%d-%b-%Y", "%b %d %Y", "%a %d.%m.%Y"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]
MARKS = [(".", ""), (",", ""), (".", ","), (",", "."), (",", " "), (".", "'")]


def time_columns(draw, starts, step):
    """Return the time columns of a file, and the keys that it then needs."""
    form = draw(st.sampled_from(["one", "two", "range", "pair", "parts", "offset", "epoch", "serial"]))
    at_ends = form not in ("range", "pair") and draw(st.booleans())
    times, keys = starts + step * int(at_ends), {"stamps": "end"} if at_ends else {}
    date, clock = draw(st.sampled_from(DATES)), draw(st.sampled_from(CLOCKS))
    text, end = (moments.strftime(f"{date} {clock}") for moments in (times, times + step))
    columns = {
        "one": {"Timestamp": text},
        "two": {"Date": times.strftime(date), "Time": times.strftime(clock)},
        "range": {"Period": text + " - " + end},
        "pair": {"From": text, "To": end},
        "parts": {name: getattr(times, name) for name in ("year", "month", "day", "hour", "minute")},
        "offset": {"time": [moment.isoformat() for moment in times]},
        "epoch": {"timestamp": times.as_unit(draw(st.sampled_from(["s", "ms"]))).asi8},
        "serial": {
            "Date": [
                f"{day:.8f}" for day in (times.tz_localize(None) - pd.Timestamp("1899-12-30")) / pd.Timedelta("24h")
            ]
        },
    }[form]
    if "/" in date and date[1] != "Y" and times.day.max() <= 12:
        keys["dayfirst"] = date[1] == "d"
    return columns, keys


@pytest.mark.slow
@settings(max_examples=150)
@given(st.data())
def test_a_series_comes_back_as_it_was_written(tmp_path_factory, data):
    draw = data.draw
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    zone = draw(st.sampled_from(["UTC", "Europe/Berlin", "America/New_York", "Australia/Adelaide", "Asia/Kolkata"]))
    first = draw(
        st.sampled_from(
            ["2024-02-28", "2024-03-09", "2024-03-30", "2024-04-06", "2024-10-26", "2024-11-02", "2024-12-31"]
        )
    )
    step = pd.Timedelta(minutes=draw(st.sampled_from([5, 15, 30, 60])))
    starts = pd.date_range(pd.Timestamp(first, tz=zone), periods=pd.Timedelta("50h") // step, freq=step)
    truth = pd.DataFrame(
        {"Zähler": random.normal(0, 3000, len(starts)), "pv": random.random(len(starts))}, starts
    ).round(2)
    truth = truth.mask(random.random(truth.shape) < draw(st.sampled_from([0, 0.1])))

    times, keys = time_columns(draw, starts, step)
    (decimal, thousands), missing = draw(st.sampled_from(MARKS)), draw(st.sampled_from(["", "-", "NaN", "n/a", "k.A."]))
    marks = str.maketrans({".": decimal, ",": thousands})
    table = pd.DataFrame({name: list(column) for name, column in times.items()})
    cells = truth.map(lambda value: missing if np.isnan(value) else f"{value:,.2f}".translate(marks)).reset_index(
        drop=True
    )
    table = pd.concat([table, cells], axis=1)
    if draw(st.booleans()):
        table = table.drop([5, 6, 7])
        truth.iloc[5:8] = np.nan
    if draw(st.booleans()):
        table = table.iloc[sorted([*range(len(table)), 1, 2])]
    if draw(st.booleans()):
        table = table[::-1]
    is_long = draw(st.booleans())
    if is_long:
        table = table.melt(list(times), var_name="name")
    separator = draw(st.sampled_from(",;\t|"))
    header, *lines = table.to_csv(sep=separator, index=False, quoting=draw(st.sampled_from([0, 1]))).splitlines()
    above = draw(
        st.sampled_from([[], ["Load profile", ""], [f"Meter{separator}4711", f"Created{separator}05.01.2025"]])
    )
    units = [separator.join([""] * len(times) + ["kW", "kW"])] * (not is_long and draw(st.booleans()))
    below = draw(
        st.sampled_from([[], [separator.join(["Total", *["12"] * (table.shape[1] - 1)])], ["", "No warranty."]])
    )
    text = draw(st.sampled_from(["\n", "\r\n"])).join([*above, header, *units, *lines, *below, ""])
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    path = tmp_path_factory.getbasetemp() / "round_trip"
    path.write_bytes(gzip.compress(content) if draw(st.booleans()) else content)

    found = gridahead.inspect(path, timezone=zone, **keys).table
    assert found.index.as_unit("s").asi8.tolist() == starts.as_unit("s").asi8.tolist()
    assert list(found) == list(truth)
    np.testing.assert_allclose(found, truth)
