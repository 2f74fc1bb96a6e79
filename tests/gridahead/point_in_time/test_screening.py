import json

import numpy as np
import pandas as pd
import pytest

import gridahead
from gridcore.errors import DataError
from tests.helpers import DAY, TINY, frame, grid, load, plant, weather, write_case

#: A day at 10 kW costs 72 for its energy and 100 for its peak.
DEVICES = {"grid": grid(0.3, peak_price=10), "works": load("load")}
PLAIN_DAY = 24 * 10 * 0.3 + 10 * 10


def meter(**readings):
    """Return 10 kW from 1 to 20 January, but for the readings at the times, or from the times on, that are given."""
    table = frame({"load": np.full(20 * 24, 10)}, start="2025-01-01")
    for time, value in readings.get("at", {}).items():
        table.loc[time, "load"] = value
    for time, value in readings.get("since", {}).items():
        table.loc[time:, "load"] = value
    return table


def call(folder, table, clock, **keys):
    """Make a live call, and return its result and the peak that it stores."""
    case, state = write_case(folder, DEVICES, table), folder / "state.json"
    result = gridahead.dispatch(case, now=f"{DAY} {clock}", state=state, **keys)
    return result, json.loads(state.read_text())["devices"]["grid"]["peak"]


@pytest.mark.parametrize("controller", ["deterministic", "stochastic", "mpc"])
def test_a_plan_does_without_yesterdays_spike_and_names_it(controller):
    result = gridahead.dispatch(plant(DEVICES, meter(at={"2025-01-14 18:00": 65535})), day=DAY, controller=controller)
    assert result.cost == pytest.approx(PLAIN_DAY)
    assert "suspect_readings" in result.flags
    assert any('"load" spikes to 65535 at 2025-01-14 18:00' in text for text in result.warnings)


def test_a_plan_knows_of_no_spike_that_is_still_to_come():
    assert gridahead.dispatch(plant(DEVICES, meter(at={f"{DAY} 18:00": 65535})), day=DAY).flags == ("no_forecaster",)


def test_weeks_in_another_unit_do_not_stop_a_plan():
    result = gridahead.dispatch(plant(DEVICES, meter(since={"2025-01-04": 10_000})), day=DAY)
    assert result.cost == pytest.approx(PLAIN_DAY)
    assert any("in another unit from 2025-01-04 00:00" in text for text in result.warnings)


def test_a_plan_does_without_a_stuck_stretch_from_its_beginning():
    table = weather(14)
    before = table.loc["2025-01-13", "load"].to_numpy()
    table.loc["2025-01-14":, "load"] = 3.0
    result = gridahead.dispatch(plant(DEVICES, table), day=DAY)
    assert result.table["grid"].to_numpy() == pytest.approx(before)


@pytest.mark.parametrize("check", [False, ["other"]])
def test_the_check_can_be_switched_off(check):
    table = meter(at={"2025-01-14 18:00": 1000}).assign(other=1.0)
    result = gridahead.dispatch(plant(DEVICES, {"frame": table, "check": check}), day=DAY)
    assert (result.cost, result.flags) == (pytest.approx((230 + 1000) * 0.3 + 10 * 1000), ("no_forecaster",))


def test_a_misspelt_column_to_check_is_refused():
    with pytest.raises(DataError, match='no numeric column "lod"'):
        plant(DEVICES, {"frame": meter(), "check": ["lod"]})


def test_a_price_may_spike_and_a_known_column_is_only_named():
    table = meter(at={f"{DAY} 18:00": 1000}).assign(spot=lambda readings: np.where(readings["load"] > 10, 100, 0.1))
    case = plant({"grid": grid("spot"), "works": load("load")}, {"frame": table, "known": ["load"]})
    result = gridahead.dispatch(case, day=DAY)
    assert result.cost == pytest.approx(230 * 0.1 + 1000 * 100)
    assert [text[:6] for text in result.warnings] == ['"load"']


def test_a_bill_that_contains_a_spike_says_so():
    case = plant(DEVICES, meter(at={f"{DAY} 18:00": 65535}))
    result = gridahead.backtest(case, day=DAY, days=2, controllers=["deterministic"])
    assert result.cost == pytest.approx((470 + 65535) * 0.3 + 10 * 65535)
    assert {"suspect_bill", "suspect_readings"} <= set(result.summary["flags"])
    assert "bill contains suspect readings" in result.headline
    assert "spikes to 65535 at 2025-01-15 18:00" in result.files()["report.html"]
    assert result.fans["works"]["median"].max() == pytest.approx(10)
    assert "suspect_bill" in gridahead.dispatch(case, day=DAY, forecast="perfect").flags

    later = gridahead.backtest(case, day="2025-01-16", days=1, controllers=["deterministic"])
    assert (later.cost, "suspect_bill" in later.flags) == (pytest.approx(PLAIN_DAY), False)


@pytest.mark.parametrize("forecast", [None, "perfect"])
@pytest.mark.parametrize(("reading", "peak"), [(65535, 10), (10_000, 10), (100, 100)])
def test_only_a_believed_reading_becomes_the_stored_peak(tmp_path, reading, peak, forecast):
    table = meter(at={f"{DAY} 01:00": reading})
    call(tmp_path, table, "00:00", controller="deterministic", forecast=forecast)
    result, stored = call(tmp_path, table, "02:00", controller="deterministic", forecast=forecast)
    assert stored == pytest.approx(peak)
    assert ("suspect_readings" in result.flags) == (reading != peak)


@pytest.mark.parametrize(("row", "peak"), [("1970-01-01 00:00:00+00:00,12.0", 10), (f"{DAY} 02:00:00+00:00,12.0", 12)])
def test_a_live_call_goes_on_past_a_bad_row(tmp_path, row, peak):
    call(tmp_path, meter()[: f"{DAY} 02:00"], "02:00")
    with (tmp_path / "series.csv").open("a") as file:
        file.write(row + "\n")
    with pytest.raises(DataError, match="line 341"):
        gridahead.dispatch(tmp_path / "case.yaml", day=DAY)
    result, stored = call(tmp_path, "series.csv", "03:00")
    assert "bad_rows" in result.flags
    assert any("series.csv, line 341" in text for text in result.warnings)
    assert stored == pytest.approx(peak)
    assert result.table["grid"].iloc[0] == pytest.approx(10, abs=peak - 10 + 1e-6)


def test_a_trained_model_takes_a_spike_for_a_gap(trained):
    def with_reading(value):
        table = weather()
        table.loc["2025-02-03 07:00", "load"] = value
        return table

    spiked, gap = (gridahead.forecast(trained, with_reading(value), issued="2025-02-08") for value in (500, np.nan))
    pd.testing.assert_frame_equal(spiked.table, gap.table)
    assert (spiked.flags, gap.flags) == (("suspect_readings",), ())
    spiked, gap = (
        gridahead.dispatch(plant(DEVICES, with_reading(value)), day="2025-02-08", checkpoints=trained)
        for value in (500, np.nan)
    )
    assert spiked.cost == pytest.approx(gap.cost)
    drawn = gridahead.scenarios(trained, with_reading(500), issued="2025-02-08", count=5)
    assert "suspect_readings" in drawn.summary["flags"]
    assert drawn.table["load"].max() < 30


@pytest.mark.parametrize("through_case", [False, True])
def test_training_does_without_suspect_readings(through_case):
    table = weather(20)[["load"]]
    highest = table["load"].max()
    table.iloc[[3, 100], 0] = 9000, 65535
    given = {"case": plant(DEVICES, table)} if through_case else {"data": table}
    result = gridahead.train(**given, model={"name": "elm", "hidden": 3, "samples": 100}, trainer=TINY["trainer"])
    assert result.forecaster.layout.targets[0].peak <= highest
    assert result.metrics["flags"] == ["suspect_readings"]


def test_inspect_lists_what_the_other_verbs_would_not_believe():
    summary = gridahead.inspect(meter(at={f"{DAY} 18:00": 65535})).summary
    stretch = {"fault": "spike", "from": f"{DAY}T18:00:00+00:00", "to": f"{DAY}T19:00:00+00:00"}
    assert (summary["columns"]["load"]["suspect"], summary["flags"]) == ([stretch], ["suspect_readings"])
