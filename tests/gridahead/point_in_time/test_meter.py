"""The billing periods so far: from the grid's `meter`, and in a live plant's state."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import gridahead
from gridcore.errors import StateError
from tests.helpers import DAY, grid, load, plant, renewable, storage

TIMES = pd.date_range("2024-12-01", "2025-02-05", freq="1h", tz="UTC", name="time")
EVENING = {"from": "16:00", "to": "20:00", "price": 10}
MONTHLY = {"period": "month", "steps": [{"above": 1000, "surcharge": 1}]}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def moment(time):
    return pd.Timestamp(time if "-" in time else f"{DAY} {time}", tz="UTC")


def site(readings=None, *, since=None, until=None, devices=None, keys=None, **tariff):
    """Return a case with a load of 4 kW, whose meter shows 1 and 3 kW in turn but for `readings`, by time."""
    series = pd.DataFrame({"meter": 1.0 + 2 * (TIMES.hour % 2), "price": 0.0}, TIMES)
    for stamp, value in (readings or {}).items():
        series.loc[moment(stamp), "meter"] = value
    if until:
        series.loc[moment(until) :, "meter"] = np.nan
    devices = {"grid": grid(**{"buy_price": 0, "meter": "meter"} | tariff), "house": load(4), **(devices or {})}
    return plant(devices, {"path": series[moment(since) if since else None :], **(keys or {})})


def day_cost(case, day=DAY):
    return gridahead.dispatch(case, day=day).cost


def call(time, case, **keys):
    """Call at a time, and return the grid's stored state."""
    gridahead.dispatch(case, now=moment(time), state="state.json", controller="rule", **keys)
    return json.loads(Path("state.json").read_text())["devices"]["grid"]


@pytest.mark.parametrize(
    ("readings", "cost"),
    [
        ({}, 10 * (4 - 3)),
        ({"2025-01-02 17:00": 3.5}, 5),
        ({"2025-01-02 12:00": 9, "2024-12-31 17:00": 9}, 10),  # outside the hours, and in another month
        ({"17:00": 9}, 10),  # it is read after the plan is made
        ({"2025-01-02 17:00": 65535}, 10),
    ],
)
@pytest.mark.parametrize("keys", [{}, {"known": "meter"}])
def test_only_what_exceeds_the_meters_peak_is_a_cost(readings, cost, keys):
    result = gridahead.dispatch(site(readings, keys=keys, demand_charges=EVENING), day=DAY)
    assert result.cost == pytest.approx(cost)
    assert result.flags == (("suspect_readings",) if 65535 in readings.values() else ())


def test_a_ratchet_a_year_tiers_and_netting_come_from_the_meter():
    ratchet = {"price": 10, "ratchet": {"share": 0.5, "months": 2}}
    assert day_cost(site({"2024-12-05 00:00": 7}, demand_charges=ratchet)) == pytest.approx(10 * (4 - 3.5))
    assert day_cost(site({"2024-12-05 00:00": 20}, demand_charges=ratchet), "2025-02-01") == pytest.approx(10 * 10)
    yearly = {"price": 10, "period": "year"}
    assert day_cost(site({"2025-01-05 00:00": 3.5}, demand_charges=yearly), "2025-02-03") == pytest.approx(5)
    assert day_cost(site(tiers=MONTHLY), "2025-01-21") == pytest.approx(20 * 48 + 96 - 1000)
    # 671 kWh were imported and 711 exported, so 40 of the day's 96 only undo an export.
    exported = site({"2025-01-05 00:00": -711}, keys={"check": False}, buy_price=1, sell_price=0.1, netting="month")
    assert day_cost(exported) == pytest.approx(40 * 0.1 + 56 * 1)


def test_the_meters_unit_is_converted():
    assert day_cost(
        site({"2025-01-02 17:00": 3500}, keys={"units": {"meter": "Wh"}, "check": False}, peak_price=10)
    ) == pytest.approx(5)


def test_what_the_export_lacks_is_a_warning():
    result = gridahead.dispatch(site(since="2025-01-10 00:00", peak_price=10), day=DAY)
    assert result.flags == ("meter_incomplete",)
    assert "no reading for 9d of the billing periods so far, first at 2025-01-01 00:00" in result.warnings[0]
    assert not gridahead.dispatch(site(since="2025-01-10 00:00", tiers=MONTHLY | {"period": "day"}), day=DAY).flags
    one_way = site(netting="month", devices={"roof": renewable(1)})
    assert "never negative" in gridahead.dispatch(one_way, day=DAY).warnings[0]


@pytest.mark.slow
def test_a_backtest_starts_from_the_meter_and_its_first_plan_from_what_was_known():
    battery = {"battery": storage(8, 4, 0.9)}
    case = site({"2025-01-14 17:00": 9}, devices=battery, buy_price=0.1, day_ahead_lead="12h", demand_charges=EVENING)
    result = gridahead.backtest(case, day=DAY, days=1, controllers=["plan"])
    assert result.bill["demand_cost"].tolist() == [0] * 5
    assert result.rows.loc[["perfect", "optimum"], "cost"].tolist() == pytest.approx([9.6] * 2)
    assert result.operations["plan"].happened.table["grid"].iloc[16:20].max() == pytest.approx(3)


def test_the_meter_replaces_the_simulated_import_and_may_be_late_or_corrected():
    tariff = {"peak_price": 10, "tiers": MONTHLY}

    def held(time, readings, until):
        state = call(time, site(readings, until=until, **tariff))
        return state["peak"], state["registers"]["tiers by month: import"] - 14 * 48

    assert held("00:00", {}, "00:00") == (3, 0)
    assert held("03:00", {}, "01:00") == (4, 1 + 4 + 4)
    assert held("04:00", {}, "04:00") == (3, 8)
    assert held("04:00", {"02:00": 6, "2025-01-03 00:00": 8}, "04:00") == (8, 8 + 5 + 7)
    assert held("04:00", {"02:00": np.nan}, "04:00") == (4, 8 + 3)


def test_an_export_of_the_last_days_takes_nothing_back():
    readings, tariff = {"2025-01-03 00:00": 8, "01:00": 5}, {"peak_price": 10, "tiers": MONTHLY}
    call("00:00", site(readings, until="00:00", **tariff))
    call("02:00", site(readings, since="2025-01-14 00:00", until="02:00", **tariff))
    state = call("04:00", site(readings, since="03:00", until="04:00", **tariff))
    assert (state["peak"], state["registers"]["tiers by month: import"]) == (8, 14 * 48 + 7 + 1 + 5 + 4 + 3)


def test_a_meter_that_is_added_to_a_running_case_brings_the_months_peak():
    readings = {"2025-01-03 00:00": 53}
    call("00:00", site(readings, peak_price=10, meter=None))
    assert call("02:00", site(readings, peak_price=10, meter=None))["peak"] == 4
    assert call("03:00", site(readings, peak_price=10))["peak"] == 53


def test_a_history_pays_for_no_peak_that_the_meter_had():
    for time in ("00:00", "02:00"):
        call(time, site({"2025-01-03 00:00": 9}, peak_price=10), history="history.csv")
    assert pd.read_csv("history.csv")["cost"].tolist() == [0, 0]


def test_registers_outlast_a_change_of_the_tariff_and_a_new_charge_takes_the_journal():
    night = {"to": "06:00", "interval": "2h", "price": 1}
    Path("state.json").write_text(
        json.dumps({"format": 1, "devices": {"grid": {"month": "2025-01", "registers": {"16:00-20:00: peak": 30}}}})
    )
    call("00:00", site(meter=None, demand_charges=EVENING))
    call("02:00", site(meter=None, demand_charges=EVENING))
    registers = call("03:00", site(meter=None, demand_charges=[night, EVENING | {"price": 12}]))["registers"]
    assert registers.pop("start of 2h") == moment("02:00").timestamp()
    assert registers == {
        "16:00-20:00: peak": 30,
        "00:00-06:00 over 2h: peak": 4,
        "00:00-06:00 over 2h: interval so far": 2,
    }
    assert call("04:00", site(meter=None, peak_price=1)) == {"month": "2025-01", "peak": 4}


@pytest.mark.parametrize(
    ("registers", "message"),
    [
        ({"16:00-21:00: peak": 3}, 'did you mean "16:00-20:00: peak"'),
        ({"16:00-20:00: peak": -3}, "negative"),
        (3, "registers"),
    ],
)
def test_a_mistyped_register_is_refused(registers, message):
    Path("state.json").write_text(json.dumps({"format": 1, "devices": {"grid": {"registers": registers}}}))
    with pytest.raises(StateError, match=message):
        call("00:00", site(meter=None, demand_charges=EVENING))


def test_the_state_in_the_manual_fits_its_tariff():
    page = (Path(__file__).resolve().parents[3] / "docs" / "tariffs.md").read_text(encoding="utf-8")
    tariff, state = (yaml.safe_load(code) for code in re.findall(r"```\w+\n(.*?)```", page, re.DOTALL))
    Path("state.json").write_text(json.dumps({"format": 1, "devices": {"grid": state}}))
    stored = call("00:00", site(**tariff["grid"] | {"meter": None}))
    assert state["registers"].items() < stored["registers"].items()
