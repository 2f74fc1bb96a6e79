import json
from pathlib import Path

import pandas as pd
import pytest

import gridahead
from gridcore.errors import SettingsError
from tests.helpers import DAY, frame, generator, grid, hours, load, plant, storage

#: The battery takes 4 kWh at 0.1, and gives 2 kWh in each of the two hours at 0.5.
DEVICES = {"grid": grid("price"), "load": load("load"), "battery": storage(4, 4, start_soc=0, wear_cost=0.01)}
PRICES = hours(0.3, h0=0.1, h1=0.5, h2=0.5)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def call(hour, devices=DEVICES, read_until=None, loads=None, day=DAY, **keys):
    """Call at an hour, with a load of 2 kW but for `loads`, and readings up to that hour or `read_until`."""
    series = frame({"load": [*hours(2), *hours(2, **(loads or {})), *hours(2)], "price": [*PRICES] * 3})
    series.loc[series.index >= f"{day} {hour if read_until is None else read_until}:00", "load"] = None
    keys = {"history": "history.csv", "controller": "deterministic"} | keys
    return gridahead.dispatch(plant(devices, series), now=f"{day} {hour:02d}:00", state="state.json", **keys)


def written():
    return pd.read_csv("history.csv")


def test_each_finished_step_is_appended_once():
    assert call(0).saving_so_far == ""
    call(1)
    before = Path("history.csv").read_text()
    call(1)
    assert Path("history.csv").read_text() == before
    result = call(3)
    assert Path("history.csv").read_text().startswith(before)
    table = written()
    assert table["time"].tolist() == [f"{DAY}T0{hour}:00:00+00:00" for hour in range(3)]
    assert table["battery"].tolist() == pytest.approx([-4, 2, 2])
    assert table["cost"].tolist() == pytest.approx([0.6, 0.02, 0.02])
    assert table["cost_no_battery"].tolist() == table["cost_rule"].tolist() == pytest.approx([0.2, 1, 1])
    assert result.summary["history"] == pytest.approx(
        {"steps": 3, "estimated_steps": 0, "cost": 0.64, "saving_no_battery": 1.56, "saving_rule": 1.56}
    )
    assert "saved 1.56 EUR against no battery" in result.files()["report.html"]


def test_the_rule_keeps_a_charge_and_a_peak_of_its_own():
    """It covers the first two hours, and then pays for a peak of 2 kW once. The plant is the rule."""
    devices = DEVICES | {"grid": grid("price", peak_price=10), "battery": storage(4, 4, start_soc=1, end_soc=0)}
    for hour in range(5):
        result = call(hour, devices, controller="rule")
    assert written()["cost_rule"].tolist() == pytest.approx([0, 0, 1 + 20, 0.6])
    assert written()["cost_no_battery"].tolist() == pytest.approx([0.2 + 20, 1, 1, 0.6])
    # The 4 kWh that the battery began with are no saving, and count at the mean price of 0.35.
    savings = {name: saving.amount for name, saving in result.history.savings.items()}
    assert savings == pytest.approx({"rule": 0, "no_battery": 1.2 - 4 * 0.35})
    assert "lost 0.20 EUR against no battery" in result.details


def test_a_measured_charge_is_recorded_and_is_no_saving():
    resting = DEVICES | {"battery": storage(4, 4, start_soc=0, wear_cost=9)}
    call(0, resting)
    call(1, resting, soc={"battery": 1})
    result = call(2, resting)
    assert written()["battery.soc"].tolist() == pytest.approx([0, 1])
    assert result.summary["history"]["saving_no_battery"] == pytest.approx(0)


def test_a_step_waits_for_its_reading_and_a_gap_is_marked():
    call(0)
    assert call(1, read_until=0).history.table.empty
    call(2, read_until=1, loads={"h0": 3})
    assert written()[["grid", "estimated"]].to_numpy().tolist() == [[7, 0]]
    result = call(3, loads={"h0": 3, "h1": None})
    assert written()["estimated"].tolist() == [0, 1, 0]
    assert "In 1 of 3 steps a forecast stands in" in result.files()["report.html"]


def test_a_kill_before_the_state_is_stored_repeats_no_step():
    call(0)
    call(1)
    state = Path("state.json").read_text()
    call(2)
    Path("state.json").write_text(state)
    call(3)
    assert written()["cost"].tolist() == pytest.approx([0.6, 0.02, 0.02])


def test_a_call_without_the_history_loses_no_step_and_a_time_without_orders_has_none():
    call(0)
    call(1, history=None)
    assert "state_old" in call(2, day="2025-01-16").flags
    call(3, day="2025-01-16")
    assert pd.to_datetime(written()["time"]).dt.hour.tolist() == [*range(24), 2]


def test_a_new_device_adds_a_column():
    call(0)
    call(1)
    for hour in (1, 2, 3):
        call(hour, DEVICES | {"=pump": load(1)})
    assert written()["'=pump"].fillna(0).tolist() == [0, -1, -1]
    assert written()["load"].tolist() == [-2, -2, -2]


@pytest.mark.parametrize(
    "text", ["time,load\n2025-01-01T00:00:00+00:00,1\n", "time,cost,estimated\n15.01.2025 00:00,1,0\n", "\xff\x00"]
)
def test_another_file_is_left_alone_and_the_steps_wait(text):
    Path("history.csv").write_text(text, encoding="latin-1")
    call(0)
    result = call(1)
    assert "no_history" in result.flags
    assert result.orders["devices"]["battery"][0]["mode"] == "discharge"
    assert Path("history.csv").read_text(encoding="latin-1") == text
    Path("history.csv").unlink()
    assert "no_history" not in call(2).flags
    assert written()["cost"].tolist() == pytest.approx([0.6, 0.02])


def test_a_damaged_journal_is_flagged_and_begun_anew():
    call(0)
    Path("state.json").write_text(json.dumps(json.loads(Path("state.json").read_text()) | {"journal": {"time": 1}}))
    assert "history_gap" in call(1).flags
    assert written()["cost"].tolist() == pytest.approx([0.6])


@pytest.mark.slow
@pytest.mark.parametrize(
    "devices",
    [
        DEVICES | {"grid": grid("price", imbalance={"short_price": 0.9, "long_price": 0})},
        {"load": load("load"), "battery": storage(), "unit": generator()},
        # Without the battery, the load of 2 kW is not served.
        DEVICES | {"grid": grid("price", max_import=1), "battery": storage(start_soc=1, end_soc=0)},
    ],
)
def test_no_saving_is_claimed_against_what_cannot_be_compared(devices):
    call(0, devices, solver={"time_limit": 0})
    result = call(1, devices, solver={"time_limit": 0})
    assert result.summary["history"]["steps"] == 1
    assert result.summary["history"]["saving_no_battery"] is None
    assert "against no battery" not in result.files()["report.html"]


def test_a_device_may_not_take_a_columns_name():
    with pytest.raises(SettingsError, match='"cost" is the name of one of its columns'):
        call(0, DEVICES | {"cost": load(1)})
