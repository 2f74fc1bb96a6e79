import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest

import gridahead
from gridcore.devices import VehicleState
from gridcore.devices.state import SetPoint
from gridcore.errors import CaseError, InfeasibleError, SettingsError
from gridcore.simulation.simulator import Simulator
from optimization.schedulers.deterministic import DeterministicSettings
from optimization.schedulers.optimum import Optimum
from optimization.solvers import mixed_integer
from optimization.solvers.conic import SolverSettings
from tests.helpers import DAY, frame, grid, hours, load, one_line, plan, plant, renewable, storage, twice, weather
from tests.optimization.formulation.devices.vehicle_oracle import cheapest, random_home

SUN = hours(0, **{f"h{hour}": 1 for hour in range(8, 16)})
EVENING = {"value": 0.3, "periods": [{"from": "20:00", "to": "23:00", "price": 0.1}]}
BATTERY = {"capacity": 60, "target_soc": 0.8}


def car(**keys):
    return {"type": "vehicle", "arrival": "08:00", "departure": "17:00", "energy": 8, "max_power": 11, **keys}


def overnight(**keys):
    return car(**{"arrival": "18:00", "departure": "07:00", "energy": 10, "max_power": 10, **BATTERY, **keys})


def dated(*stays, **keys):
    stays = [dict(zip(("arrival", "departure", "energy"), stay, strict=False)) for stay in stays]
    return {"type": "vehicle", "max_power": 11, "stays": stays, **keys}


def called(case, folder, now, **keys):
    return gridahead.dispatch(case, now=now, state=folder / "state.json", **{"controller": "deterministic", **keys})


def stored(folder):
    return json.loads((folder / "state.json").read_text())["devices"]["car"]


def one_step(case, hour, setpoints, **state):
    simulator = Simulator(case)
    conditions = case.fixed_conditions(case.day_steps(dt.date.fromisoformat(DAY)))
    return simulator.step({**simulator.initial_state(), "car": VehicleState(**state)}, conditions, hour, setpoints)


@pytest.mark.parametrize("seed", [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 14))])
def test_the_cost_is_that_of_an_independent_milp(seed):
    devices, series, measured = random_home(seed)
    case = plant(devices, series)
    fixed = case.fixed_conditions(case.day_steps(dt.date.fromisoformat(DAY), 3))
    actual = case.with_columns(fixed, {name: column.to_numpy() for name, column in series.items()})
    state = {**Simulator(case).initial_state(), "car": VehicleState(soc=measured)}
    schedule = Optimum(case, DeterministicSettings(), SolverSettings(gap=1e-6)).over(actual, state).schedule
    assert schedule.cost == pytest.approx(cheapest(devices, series, measured), abs=2e-3)
    assert not schedule.violations


@pytest.mark.parametrize("network", [None, one_line(0.01, 0.01)])
def test_a_charger_has_a_least_power(network):
    on_bus = [{"bus": bus} if network else {} for bus in (1, 2, 2)]
    devices = [grid(0.3, sell_price=0.05), renewable("pv"), car(min_power=4)]
    devices = {name: keys | bus for name, keys, bus in zip(("grid", "pv", "car"), devices, on_bus, strict=True)}
    result = plan(plant(devices, twice(pv=SUN), network=network))
    assert result.cost == pytest.approx(6 * 0.3 - 6 * 0.05, abs=1e-3)
    assert sorted(result.table["car"].round(3))[:3] == [-4, -4, 0]


@pytest.mark.slow
@pytest.mark.parametrize("step", ["1h", "30min"])
def test_mpc_does_not_wait_for_cheap_hours_in_which_the_charger_cannot_run(step):
    series = weather(12, step)
    series["load"] = 0.1 * series["load"] + 4.5 * (series.index.hour >= 12)
    afternoon = {"value": 0.3, "periods": [{"from": "12:00", "to": "17:00", "price": 0.1}]}
    devices = {"grid": grid(afternoon, max_import=9), "house": load("load"), "car": car(min_power=4.1, energy=14)}
    result = gridahead.backtest(plant(devices, series, step=step), day="2025-01-11", days=1, controllers=["mpc"])
    run = result.operations["mpc"].happened
    assert not run.violations
    assert -run.table["car"].between_time("08:00", "11:59").resample("1h").mean().sum() == pytest.approx(14)


def test_a_least_power_that_does_not_bind_needs_no_search(monkeypatch):
    monkeypatch.delattr(mixed_integer, "solve_linear")
    assert plan(plant({"grid": grid(EVENING), "car": car(min_power=4, departure="23:00")})).cost == pytest.approx(0.8)


def test_only_the_step_in_which_it_gets_full_is_below_the_least_power():
    prices = hours(0.3, h9=0.1, h12=0.2)
    result = plan(plant({"grid": grid("price"), "car": car(min_power=7, max_power=7, energy=10)}, twice(price=prices)))
    assert result.table["car"].tolist() == pytest.approx(hours(0, h9=-7, h12=-3))
    last = result.orders["devices"]["car"][-2]
    assert last == {"from": f"{DAY}T12:00:00+00:00", "power": -7, "energy": 3}


def test_a_plan_leaves_no_rest_that_is_too_small_for_the_charger():
    cheap = {"value": 0.3, "periods": [{"from": "23:00", "to": "24:00", "price": 0.1}]}
    table = plan(plant({"grid": grid(cheap), "car": overnight(energy=11, min_power=4)})).table
    assert table[["car", "car.owed"]].iloc[-1].tolist() == pytest.approx([-7, 4])


@pytest.mark.parametrize(
    ("owed", "wanted", "drawn"), [(12, 1, 0), (12, 3, 4), (12, 6, 6), (12, 99, 8), (30, 99, 11), (2, 99, 2)]
)
def test_the_simulator_keeps_the_least_power(owed, wanted, drawn):
    case = plant({"grid": grid(), "car": car(min_power=4, energy=30)})
    assert one_step(case, 10, {"car": SetPoint(power=-wanted)}, owed=owed).row["car"] == pytest.approx(-drawn)


@pytest.mark.parametrize(("power", "sun", "drawn"), [(0, 6, 0), (-4, 1, 4), (-4, 6, 6), (-4, 10, 8)])
def test_the_meter_moves_a_charger_and_does_not_switch_it(power, sun, drawn):
    case = plant({"grid": grid(), "pv": renewable(sun), "car": car(min_power=4, energy=12)})
    setpoints = {"grid": SetPoint(hold_import=0.0), "car": SetPoint(power=power, min_power=-11, max_power=0)}
    assert one_step(case, 10, setpoints, owed=12).row["car"] == pytest.approx(-drawn)


def test_of_two_chargers_behind_a_weak_connection_one_stops():
    devices = {"grid": grid(max_import=8), "house": load(2), "car": car(min_power=4), "van": car(min_power=4)}
    step = one_step(plant(devices), 10, dict.fromkeys(("car", "van"), SetPoint(power=-6)), owed=8)
    assert ([step.row[name] for name in ("car", "van", "house")], step.faults) == ([0, -6, -2], [])


@pytest.mark.slow
def test_a_car_arrives_with_a_measured_charge(tmp_path):
    case, drawn = plant({"grid": grid(EVENING), "car": overnight()}), []
    for number, now in enumerate(pd.date_range(f"{DAY} 18:00", periods=6, freq="1h")):
        result = called(case, tmp_path, str(now), controller="mpc", soc={} if number else {"car": 0.3})
        drawn.append(-result.table["car"].iloc[0])
    assert drawn == pytest.approx([0, 0, 10, 10, 10, 0], abs=1e-4)
    assert stored(tmp_path) == {"owed": 0, "soc": pytest.approx(0.8)}
    result = called(case, tmp_path, "2025-01-16 18:00")
    assert (stored(tmp_path), result.table["car.soc"].iloc[0]) == ({"owed": 0}, pytest.approx(0.8 - 10 / 60))


@pytest.mark.parametrize(("soc", "drawn"), [(0.3, 30 / 0.9), (0.7, 6 / 0.9), (0.95, 0)])
def test_a_charge_that_is_measured_away_is_that_of_the_next_arrival(soc, drawn):
    table = plan(plant({"grid": grid(), "car": car(efficiency=0.9, **BATTERY)}), soc={"car": soc}).table
    assert -table["car"].sum() == pytest.approx(drawn)
    assert table["car.soc"].iloc[[7, 16, 17]].tolist() == pytest.approx([0, max(soc, 0.8), 0])


def test_a_measured_charge_that_is_too_low_for_the_stay(tmp_path):
    case = plant({"grid": grid(), "car": car(max_power=4, **BATTERY)})
    with pytest.raises(InfeasibleError, match='"car" cannot finish in time: it is 6 kWh short'):
        plan(case, soc={"car": 0.1})
    result = called(case, tmp_path, f"{DAY} 08:00", soc={"car": 0.1}, controller="mpc")
    assert result.table["car"].iloc[:9].tolist() == pytest.approx([-4] * 9)
    assert (result.schedule.unserved_energy, "limit_broken" in result.flags) == (pytest.approx(6), True)


def test_a_measured_charge_needs_a_capacity():
    with pytest.raises(SettingsError, match=r"soc\.car needs .* devices\.car\.capacity"):
        plan(plant({"grid": grid(), "car": car()}), soc={"car": 0.5})


def test_below_its_floor_it_charges_at_once_as_far_as_the_supply_allows():
    devices = {"grid": grid(EVENING, max_import=7), "car": car(departure="23:00", min_soc=0.4, **BATTERY)}
    table = plan(plant(devices), soc={"car": 0.2}).table
    assert table["car.soc"].iloc[8] == pytest.approx(0.2 + 7 / 60)
    assert table["car.soc"].iloc[9] >= 0.4 - 1e-6
    assert table["car"].iloc[20:23].tolist() == pytest.approx([-7] * 3)


@pytest.mark.slow
@pytest.mark.parametrize(("departure", "cheap_day"), [("2025-01-20 07:00", 19), ("2025-01-22 07:00", 21)])
def test_a_car_stays_for_days_and_waits_for_a_price_beyond_the_window(departure, cheap_day):
    days = pd.date_range("2025-01-14", periods=10 * 12, freq="2h").day
    series = frame({"price": np.where(days == cheap_day, 0.1, 0.3)}, step="2h")
    case = plant({"grid": grid("price"), "car": dated(("2025-01-17 18:00", departure, 40))}, series, step="2h")
    result = gridahead.backtest(case, day="2025-01-17", days=cheap_day - 15, controllers=["mpc", "deterministic"])
    costs = result.rows["cost"]
    assert costs[["mpc", "deterministic", "optimum", "idle"]].tolist() == pytest.approx([4, 4, 4, 12], abs=1e-3)


def test_a_plan_leaves_no_more_for_later_than_the_import_limit_will_let_through():
    night = {"value": 0.3, "periods": [{"from": "00:00", "to": "05:00", "price": 0.1}]}
    devices = {
        "grid": grid(night, max_import=4),
        "house": load(1),
        "car": dated((f"{DAY} 08:00", "2025-01-16 05:00", 40)),
    }
    assert plan(plant(devices)).table["car.owed"].iloc[-1] == pytest.approx(5 * 3)


def test_stays_are_on_the_cases_clock_unless_they_have_an_offset():
    stays = ("2025-03-30 00:30", "2025-03-30 04:00", 22), ("2025-03-30T10:00Z", "2025-03-30T11:00Z")
    case = plant({"grid": grid(), "car": dated(*stays, energy=5)}, timezone="Europe/Berlin")
    drawn = -plan(case, day="2025-03-30").table["car"]
    assert {time.hour: power for time, power in drawn[drawn > 0].items()} == pytest.approx({1: 11, 3: 11, 12: 5})


def test_stays_that_change_between_calls(tmp_path):
    def case(*stays):
        return plant({"grid": grid(EVENING), "car": dated(*stays, **BATTERY)})

    today, later = (f"{DAY} 08:00", f"{DAY} 23:00"), ("2025-01-17 08:00", "2025-01-17 23:00", 45)
    called(case((*today, 20)), tmp_path, f"{DAY} 08:00")
    called(case((*today, 20)), tmp_path, f"{DAY} 10:00")
    called(case((*today, 20), later), tmp_path, f"{DAY} 11:00")
    assert stored(tmp_path) == {"owed": pytest.approx(20)}
    called(case((*today, 25), later), tmp_path, f"{DAY} 12:00")
    assert stored(tmp_path) == {"owed": pytest.approx(25)}
    called(case((*today, 25), later), tmp_path, f"{DAY} 13:00", soc={"car": 0.7})
    called(case(later), tmp_path, f"{DAY} 14:00")
    assert stored(tmp_path) == {"owed": 0}


def home(wear_cost=0.0, **keys):
    """The car can cover 6 kW in two dear hours, and is refilled at 0.1."""
    keys = {"arrival": "17:00", "departure": "24:00", "max_discharge_power": 5, "wear_cost": wear_cost} | keys
    return {"grid": grid(EVENING), "house": load("load"), "car": overnight(**keys)}, twice(load=hours(0, h18=6, h19=6))


@pytest.mark.parametrize(
    ("keys", "fed", "cost"),
    [
        ({}, 10, 2 * 0.3 + 20 * 0.1),
        ({"wear_cost": 0.05}, 10, 2 * 0.3 + 20 * 0.1 + 10 * 0.05),
        ({"wear_cost": 0.21}, 0, 12 * 0.3 + 10 * 0.1),
        ({"min_soc": 0.55}, 5, 7 * 0.3 + 15 * 0.1),
        ({"efficiency": 0.8}, 10, 2 * 0.3 + (10 + 10 / 0.8) / 0.8 * 0.1),
        ({"discharge_efficiency": 0.5}, 10, 2 * 0.3 + 30 * 0.1),
    ],
)
def test_a_car_feeds_the_house(keys, fed, cost):
    result = plan(plant(*home(**keys)))
    assert (result.table["car"].clip(lower=0).sum(), result.cost) == pytest.approx((fed, cost), abs=1e-5)
    assert result.table["car.soc"].iloc[-1] == pytest.approx(0.8)


@pytest.mark.parametrize(("to_grid", "fed"), [(True, 5), (False, 2)])
def test_a_car_may_be_kept_from_exporting(to_grid, fed):
    devices = home(0.01, discharge_to_grid=to_grid)[0] | {"grid": grid(EVENING, sell_price="sell")}
    result = plan(plant(devices, twice(load=hours(0, h18=2), sell=hours(0, h18=0.25))))
    assert result.cost == pytest.approx((2 - fed) * 0.25 + (10 + fed) * 0.1 + fed * 0.01)
    band = {} if to_grid else {"min_power": 0, "max_power": 2}
    assert {"from": f"{DAY}T18:00:00+00:00", "power": fed, "min_soc": 0, **band} in result.orders["devices"]["car"]


def test_a_car_and_a_battery_that_may_not_export_share_the_load():
    devices = home(discharge_to_grid=False)[0] | {"house": load(3), "battery": storage(discharge_to_grid=False)}
    row = one_step(plant(devices), 18, {"car": SetPoint(power=4), "battery": SetPoint(power=2)}, soc=0.8).row
    assert (row["car"], row["battery"], row["grid"]) == pytest.approx((2, 1, 0))


def test_discharging_is_ordered_with_its_floor_and_told():
    result = plan(plant(*home(min_soc=0.2)))
    assert {"from": f"{DAY}T18:00:00+00:00", "power": 5, "min_soc": 0.2} in result.orders["devices"]["car"]
    assert "18:00 to 20:00: discharge car by 10 kWh" in map(str, result.instructions)


@pytest.mark.parametrize(
    ("hour", "soc", "power"), [(18, 0.7, 5), (18, 0.25, 3), (22, 0.65, 1), (22, 0.6, -2), (9, 1, 0)]
)
def test_the_simulator_keeps_the_floor_and_the_departure(hour, soc, power):
    case = plant({"grid": grid(), "car": home(min_soc=0.2)[0]["car"]})
    assert one_step(case, hour, {"car": SetPoint(power=9)}, soc=soc).row["car"] == pytest.approx(power)


def test_a_charge_above_the_target_is_kept_for_the_dear_hours(tmp_path):
    prices = {"value": 0.3, "periods": [{"from": "22:00", "to": "23:00", "price": 0.5}]}
    devices = {
        "grid": grid(prices),
        "house": load(5),
        "car": home(0.01, arrival="10:00", max_power=1, energy=1)[0]["car"],
    }
    result = called(plant(devices), tmp_path, f"{DAY} 10:00", soc={"car": 0.85})
    assert result.table["car"].tolist() == pytest.approx([0] * 4)
    assert result.plan.columns["car"][12] == pytest.approx(4)


@pytest.mark.slow
def test_an_agent_refuses_a_car_by_name():
    with pytest.raises(CaseError, match='an agent cannot steer "car"'):
        gridahead.environment(plant(*home(min_power=2)), day=DAY, days=1)


WEEKEND = "2025-01-17 18:00", "2025-01-20 07:00"


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (car(min_power=12), "min_power 12 is above max_power 11"),
        (car(min_soc=0.9, **BATTERY), "min_soc 0.9 is above target_soc 0.8"),
        (car(target_soc=0.8), "target_soc needs the capacity"),
        (car(max_discharge_power=3), "max_discharge_power needs the capacity"),
        (car(energy=50, **BATTERY), "energy 50 is more than its capacity 60 holds at target_soc 0.8"),
        (car(discharge_to_grid=False, hub="flat"), "discharge_to_grid is about the grid's meter, and hub"),
        (car(energy=None), "energy is required"),
        (car(departure=None), "departure is required"),
        (dated((*WEEKEND, 5), arrival="18:00"), "stays and arrival exclude each other"),
        (dated(WEEKEND), "stays.0.energy is required"),
        (dated((*WEEKEND[::-1], 5)), "stays.0.departure .* is not after stays.0.arrival"),
        (dated(("18:00", "07:00", 5)), 'stays.0.arrival: "18:00" is not a date and a time'),
        (dated(("2025-10-26 02:30", "2025-10-27", 5)), "stays.0.arrival: the clock .* repeats or skips"),
        (dated(("2025-01-19", "2025-01-21", 5), (*WEEKEND, 5)), "overlap: stays.0.arrival .* before stays.1.departure"),
        (dated((*WEEKEND, 70), max_power=1), "at most 61 of its stays.0.energy 70; raise max_power"),
    ],
)
def test_a_contradiction_is_refused_with_its_keys(device, message):
    with pytest.raises(CaseError, match=f"devices.mine.*{message}"):
        plant({"grid": grid(), "mine": device}, timezone="Europe/Berlin")
