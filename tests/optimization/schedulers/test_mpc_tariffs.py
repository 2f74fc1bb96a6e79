"""What `mpc` makes of demand charges, tiers and netting: its far steps, its bands and its orders."""

import json

import numpy as np
import pandas as pd
import pytest

import gridahead
from gridcore.base.clock import HOUR
from optimization.formulation.blocks import Blocks, Resolution
from tests.helpers import DAY, generator, grid, load, plant, renewable, storage

EVENING = {"from": "16:00", "to": "20:00", "price": 10}


def site(devices, step="1h", **columns):
    """Return a case whose columns are functions of the hour, and the same on every day."""
    times = pd.date_range("2025-01-01", "2025-02-03", freq=step, tz="UTC", name="time")
    series = pd.DataFrame({name: by_hour(times.hour + times.minute / 60) for name, by_hour in columns.items()}, times)
    return plant(devices, {"path": series.astype(float), "known": list(columns)} if columns else None, step=step)


def live(case, time, tmp_path, **states):
    path = tmp_path / "state.json"
    path.write_text(json.dumps({"format": 1, "devices": states}))
    return gridahead.dispatch(case, now=time if "-" in time else f"{DAY} {time}", state=path)


def test_no_block_holds_both_sides_of_a_charges_hours_and_their_count_stays():
    tiers, counts = [Resolution(2 * HOUR, HOUR), Resolution(24 * HOUR, 3 * HOUR)], set()
    for start in pd.date_range(DAY, periods=24, freq="75min", tz="UTC"):
        times = pd.date_range(start, periods=192, freq="15min")
        blocks = Blocks.of(times, HOUR / 4, 48 * HOUR, tiers, {16 * 60, 19 * 60 + 30})
        is_within = blocks.mean(((times.hour >= 16) & (times.hour + times.minute / 60 < 19.5)).astype(float))
        assert set(is_within) == {0, 1}
        counts.add(blocks.count)
    assert len(counts) == 1


def test_the_orders_hold_the_peak_only_within_the_hours(tmp_path):
    devices = {"grid": grid(0.2, demand_charges=EVENING), "house": load("load"), "battery": storage(8, 5, 0.95)}
    case = site(devices, load=lambda hour: 11 * (hour == 15) + 4 * ((hour >= 16) & (hour < 20)))
    result = live(case, "12:00", tmp_path)
    limits, level = [setpoints["grid"].max_import for setpoints in result.setpoints], 4 - 8 * 0.95 / 4
    assert limits == [pytest.approx(level, abs=1e-3) if 16 <= time.hour < 20 else None for time in result.table.index]
    assert result.table["grid"].between_time("16:00", "19:00").max() == pytest.approx(level, abs=1e-3)
    orders = json.loads(result.files()["orders.json"])["devices"]["battery"]
    (evening,) = (order for order in orders if order["from"].startswith(f"{DAY}T16"))
    assert (evening["mode"], evening["max_import"]) == ("peak_shaving", pytest.approx(level, abs=1e-3))


def test_the_rest_of_an_interval_makes_up_for_its_start(tmp_path):
    """Of a mean of 6 kW, 4 are used up after a third of the interval. That leaves 3 kW for the rest."""
    devices = {"grid": grid(0.2, demand_charges={"price": 10, "interval": "15min"}), "house": load(5)}
    case = site(devices | {"battery": storage(8, 5, 0.9)}, "5min")
    registers = {"all hours over 15min: peak": 6, "all hours over 15min: interval so far": 4}
    registers["start of 15min"] = pd.Timestamp(f"{DAY} 12:00", tz="UTC").timestamp()
    result = live(case, "12:05", tmp_path, grid={"month": "2025-01", "registers": registers})
    assert result.table["grid"].iloc[:2].sum() <= 6 + 1e-3
    assert result.schedule.end_state["grid"].stored()["registers"]["all hours over 15min: peak"] == pytest.approx(
        6, abs=1e-3
    )


@pytest.mark.parametrize(("period", "peak"), [("month", 5), ("year", 8)])
def test_a_peak_is_weighed_against_the_rest_of_its_period(tmp_path, period, peak):
    """The unit's 3 kW cost 0.2 more for an hour each day: 3.4 per kW in the rest of January, and 70 in the year."""
    devices = {"grid": grid(0.1, demand_charges={"price": 20, "period": period}), "house": load("load")}
    case = site(devices | {"unit": generator(3, 0.3)}, load=lambda hour: 8 * (hour == 18))
    assert live(case, "18:00", tmp_path).table["grid"].iloc[0] == pytest.approx(peak, abs=1e-3)


@pytest.mark.parametrize(("surcharge", "unit_cost", "made"), [(0.3, 0.3, 0.5), (-0.15, 0.1, 0)])
def test_a_tier_that_the_month_will_reach_counts_from_its_start(tmp_path, surcharge, unit_cost, made):
    tiers = {"period": "month", "steps": {"above": 100, "surcharge": surcharge}}
    case = site({"grid": grid(0.2, tiers=tiers), "house": load(1), "unit": generator(0.5, unit_cost)})
    assert live(case, "2025-01-02 00:00", tmp_path).table["unit"].iloc[0] == pytest.approx(made, abs=1e-3)


def test_a_battery_rests_while_the_hour_nets_out_and_covers_what_it_does_not(tmp_path):
    devices = {"grid": grid(0.3, sell_price=0.05, netting="1h"), "house": load("load"), "roof": renewable("pv")}
    columns = {"load": lambda hour: 4 * (hour % 1 >= 0.5), "pv": lambda hour: 4 * (hour % 1 < 0.5) + 3 * (hour == 14)}
    case = site(devices | {"battery": storage(10, 5, 0.9)}, "15min", **columns)
    assert live(case, "12:00", tmp_path).table["battery"].iloc[0] == pytest.approx(0, abs=1e-3)
    registers = {"netting by 1h: export": 0.25, "netting by 1h: revenue": 0.0125}
    registers["start of 1h"] = pd.Timestamp(f"{DAY} 12:00", tz="UTC").timestamp()
    first = live(case, "12:45", tmp_path, grid={"month": "2025-01", "registers": registers}).setpoints[0]
    assert first["grid"].hold_import == pytest.approx(1, abs=1e-3)


def test_under_monthly_netting_nothing_is_stored_or_curtailed(tmp_path):
    devices = {"grid": grid(0.3, sell_price=-0.05, netting="month"), "house": load(2), "roof": renewable("pv")}
    case = site(devices | {"battery": storage(10, 5, 0.9, start_soc=0)}, pv=lambda hour: 6 * (abs(hour - 12) < 3))
    table = live(case, "12:00", tmp_path).table
    assert table[["battery", "roof.curtailed"]].to_numpy() == pytest.approx(np.zeros((48, 2)), abs=1e-3)
