"""A live plant's state under late, corrected and missed readings, a changed case and a mistyped date."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridahead
from gridcore.control.case_changes import Fingerprint
from gridcore.errors import StateError
from tests.helpers import DAY, generator, grid, load, plant, storage

TIMES = pd.date_range("2024-12-25", "2025-03-01", freq="1h", tz="UTC", name="time")
PEAK = {"grid": grid(0.3, peak_price=10), "house": load("load")}
NIGHT = {"value": 0.3, "periods": [{"from": "00:00", "to": "04:00", "price": 0.1}]}
#: The battery fills at its full power in the four cheap hours.
FILLING = {"grid": grid(NIGHT), "house": load(3), "battery": storage(20, 5, start_soc=0)}
CAR = {"type": "vehicle", "arrival": "18:00", "departure": "07:00", "energy": 20, "max_power": 10}
EVENING = {"value": 0.3, "periods": [{"from": "18:00", "to": "20:00", "price": 0.1}]}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def moment(time):
    return pd.Timestamp(time if "-" in time else f"{DAY} {time}", tz="UTC")


def call(time, devices, loads=None, since=None, until=None, step="1h", price=None, **keys):
    """Call with a load of 10 kW but for `loads`, by time, that has been read up to then or `until`."""
    series = pd.DataFrame({"load": 10.0, "price": 0.3 if price is None else price}, TIMES)
    for stamp, value in (loads or {}).items():
        series.loc[moment(stamp), "load"] = value
    series.loc[moment(until or time) :, "load"] = np.nan
    case = plant(devices, series[moment(since) if since else None :], step=step)
    return gridahead.dispatch(case, now=moment(time), state="state.json", **{"controller": "deterministic"} | keys)


def stored(device, key):
    return json.loads(Path("state.json").read_text())["devices"][device][key]


def test_the_peak_waits_for_a_reading_and_takes_no_forecast():
    loads = {"2025-01-14 01:00": 30, "02:00": 25}
    call("00:00", PEAK, loads)
    call("03:00", PEAK, loads, until="01:00")
    assert stored("grid", "peak") == pytest.approx(10)
    call("04:00", PEAK, loads, until="03:00")
    assert stored("grid", "peak") == pytest.approx(25)


@pytest.mark.parametrize("correction", [12, None])
@pytest.mark.parametrize("change", [{}, {"pump": load(1)}])
def test_a_reading_from_early_in_the_month_is_corrected_or_taken_back(correction, change):
    loads = {"2025-01-02 01:00": 30, "2025-01-09 12:00": 15}
    call("2025-01-02 00:00", PEAK, loads)
    call("2025-01-30 00:00", PEAK, loads)
    assert stored("grid", "peak") == pytest.approx(30)
    call("2025-01-30 01:00", PEAK | change, loads | {"2025-01-02 01:00": correction})
    assert stored("grid", "peak") == pytest.approx(15)  # which a pump that came later does not add to


def test_a_file_of_the_last_days_keeps_the_months_peak():
    call("2025-01-02 00:00", PEAK)
    call("2025-01-02 03:00", PEAK, {"2025-01-02 01:00": 30})
    call("2025-01-12 00:00", PEAK, since="2025-01-08")
    assert stored("grid", "peak") == pytest.approx(30)
    call("2025-02-01 02:00", PEAK, since="2025-01-28")
    assert stored("grid", "peak") == pytest.approx(10)


def test_a_late_reading_corrects_the_charge_but_not_one_that_was_measured_or_typed_since():
    devices = PEAK | {"battery": storage(100, 50, start_soc=1, end_soc=0)}
    call("00:00", devices, controller="rule")
    call("01:00", devices, until="00:00", controller="rule")
    assert stored("battery", "soc") == pytest.approx(0.9)
    call("02:00", devices | {"grid": grid(0.4, peak_price=10)}, {"00:00": 30}, controller="rule")
    assert stored("battery", "soc") == pytest.approx(0.6)
    call("02:00", devices, {"00:00": 30}, soc={"battery": 0.5}, controller="rule")
    content = json.loads(Path("state.json").read_text())
    content["devices"]["grid"]["peak"] = 7
    Path("state.json").write_text(json.dumps(content))
    call("03:00", devices, {"00:00": 20}, controller="rule")
    assert (stored("battery", "soc"), stored("grid", "peak")) == pytest.approx((0.4, 7))


@pytest.mark.parametrize("keys", [{"now": "2025-01-14 23:00"}, {}])
def test_a_measured_charge_reaches_tomorrows_plan(keys):
    case = plant({"grid": grid(0.3), "house": load(2), "battery": storage(40, 20, wear_cost=0.05)})
    gridahead.dispatch(case, day="2025-01-14", state="state.json")
    first = gridahead.dispatch(case, day=DAY, state="state.json", soc={"battery": 0.9}, **keys).table.iloc[0]
    assert first["battery.soc"] + first["battery"] / 40 == pytest.approx(0.9)


@pytest.mark.slow
def test_weeks_of_day_plans_pay_for_one_peak_and_a_day_can_be_planned_again():
    case = plant({"grid": grid(0.3, peak_price=10), "house": load(10)}, step="2h")
    for day in [*range(1, 27), 5]:
        result = gridahead.dispatch(case, day=f"2025-01-{day:02}", state="state.json")
        assert (result.cost, result.flags) == (pytest.approx(72 + 100 * (day == 1)), ())
        assert len(json.loads(Path("state.json").read_text())["plans"]) <= 16


@pytest.mark.parametrize(("later", "energy"), [("2025-01-16 01:00", 0), ("2025-01-17 01:00", 20)])
def test_after_missed_calls_a_job_is_done_once_in_its_window(later, energy):
    devices = {"grid": grid(EVENING), "car": CAR}
    call("18:00", devices)
    result = call(later, devices, controller={"name": "deterministic", "window": "6h"})
    assert "state_old" in result.flags
    assert -result.table["car"].sum() == pytest.approx(energy)


@pytest.mark.parametrize(
    ("change", "phrase", "fullest"),
    [
        ({"battery": storage(100, 30, start_soc=0)}, '"battery" changed', 1),
        (
            {"grid": grid(0.3), "battery": storage(20, 5, start_soc=0, wear_cost=0.01)},
            '"grid", "battery" changed',
            0.25,
        ),
        ({"genset": None}, '"genset" removed', 1),
        ({"genset": storage(1, 1)}, '"genset" started as the case says', 1),
    ],
)
def test_a_changed_case_is_planned_again_and_keeps_its_state(change, phrase, fullest):
    devices = FILLING | {"house": load(9), "genset": generator(5, 1.0)}
    call("00:00", devices)
    assert "case_changed" not in call("01:00", devices).flags
    devices = {name: keys for name, keys in (devices | change).items() if keys}
    result = call("01:00", devices)
    assert result.flags == ("case_changed",)
    assert phrase in result.warnings[0]
    assert (stored("battery", "soc"), stored("grid", "peak")) == pytest.approx((0.25, 14))
    assert result.plan.columns["battery.soc"].max() == pytest.approx(fullest)
    assert call("02:00", devices).flags == ()


def test_a_price_that_is_revised_is_a_change_and_one_that_comes_out_is_none():
    devices = FILLING | {"grid": grid("price", day_ahead_lead="24h")}
    call("00:00", devices, price=np.where(TIMES < "2025-01-16", 0.3, np.nan))
    assert "case_changed" not in call("01:00", devices).flags
    result = call("02:00", devices, price=np.where(TIMES.hour == 2, 0.1, 0.3))
    assert "case_changed" in result.flags
    assert result.table["battery"].iloc[0] == pytest.approx(-5)


def test_a_new_plan_keeps_the_position_that_was_traded():
    devices = {"grid": grid(0.3, imbalance={"short_price": 0.5, "long_price": 0}), "house": load(3)}
    call("00:00", devices)
    # A call that plans tomorrow leaves today's outdated plan to the next one.
    assert "case_changed" in call("01:00", devices | {"pump": load(1)}, day="2025-01-16").flags
    result = call("02:00", devices | {"pump": load(1)})
    assert result.plan.columns["grid"][0] == pytest.approx(4)
    assert result.cost == pytest.approx(4 * (3 * 0.3 + 1 * 0.5))


@pytest.mark.parametrize(("keys", "power"), [({}, 40), ({"max_power": 20, "ramp_per_hour": 5}, 20)])
def test_a_running_unit_stays_on_through_a_change(keys, power):
    unit = generator(60, min_power=10, start_cost=50, ramp_per_hour=30, min_up="4h")
    devices = {"house": load(30, shed_cost=9), "genset": unit}
    call("00:00", devices)
    call("02:00", devices)
    result = call("02:00", devices | {"genset": unit | keys, "pump": load(10, shed_cost=9)})
    assert (result.table["genset"].iloc[0], result.schedule.violations) == (pytest.approx(power), ())
    assert stored("genset", "hours") >= 2


@pytest.mark.parametrize(
    ("time", "keys", "energy"), [("21:00", {"energy": 30}, 10), ("17:00", {"arrival": "16:00"}, 20)]
)
def test_a_changed_job_needs_what_it_has_not_had(time, keys, energy):
    devices = {"grid": grid(EVENING), "car": CAR}
    call("15:00", devices)
    table = call(time, devices | {"car": CAR | keys}).plan.columns
    assert -table["car"].sum() + table["car.owed"][-1] == pytest.approx(energy)


@pytest.mark.parametrize(
    ("old", "new", "times", "charge"),
    [
        ("1h", "15min", ["00:00", "01:30"], 7.5),
        ("15min", "1h", ["00:15", "02:00"], 8.75),
        ("15min", "1h", ["00:15", "00:30"], 0),
    ],
)
def test_another_step_keeps_the_energy(old, new, times, charge):
    devices = FILLING | {"house": load(9)}
    call(times[0], devices, step=old)
    assert "case_changed" in call(times[1], devices, step=new).flags
    assert 20 * stored("battery", "soc") == pytest.approx(charge)


@pytest.mark.slow
def test_a_case_has_the_same_fingerprint_in_another_process():
    names = ["campus", "feeder33", "gas6", "home"]
    program = (
        "import gridahead; from gridcore.control.case_changes import Fingerprint\n"
        f"for name in {names}: print(Fingerprint.of(gridahead.load_case(name)).model_dump_json())"
    )
    settings = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": str(Path(gridahead.__file__).parents[1])}
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=settings, check=True)
    assert printed.stdout.splitlines() == [
        Fingerprint.of(gridahead.load_case(name)).model_dump_json() for name in names
    ]


@pytest.mark.parametrize("typed", [["2025-01-16 02:00"], ["2025-02-15 02:00", "2025-02-25 02:00"]])
def test_a_mistyped_date_is_taken_back(typed):
    devices = FILLING | {"grid": grid(NIGHT, peak_price=0.01), "house": load("load")}
    keys = {"history": "history.csv", "loads": {"00:00": 20}}
    call("00:00", devices, **keys)
    call("01:00", devices, **keys)
    for time in typed:
        call(time, devices, until="02:00", **keys)
    with pytest.raises(StateError, match="rewind=true"):
        call("02:00", devices, **keys)
    assert "rewound" in call("02:00", devices, rewind=True, **keys).flags
    assert (stored("battery", "soc"), stored("grid", "peak")) == pytest.approx((0.5, 25))
    assert call("03:00", devices, **keys).flags == ("no_forecaster",)
    assert pd.read_csv("history.csv")["grid"].tolist() == pytest.approx([25, 15, 15])


def test_a_state_without_a_journal_is_taken_back_with_its_charge():
    content = {"format": 1, "time": "2026-01-15T00:00:00Z", "devices": {"battery": {"soc": 0.4}, "grid": {}}}
    Path("state.json").write_text(json.dumps(content))
    assert any("check its charges" in text for text in call("00:00", FILLING, rewind=True).warnings)
    assert stored("battery", "soc") == 0.4
