"""Hybrid inverters and a store's bans from the grid, under set-points that do not suit the readings."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest

from gridcore.devices import StorageState
from gridcore.devices.state import SetPoint
from gridcore.simulation.simulator import Simulator
from tests.helpers import DAY, grid, heat_pump, inverter, load, one_line, plant, renewable, storage, twice

FOLLOWS = SetPoint(hold_import=0.0)
BANNED = {"charge_from_grid": False, "discharge_to_grid": False}


def step(pv, demand, setpoints, efficiency=1.0, soc=0.5, **battery):
    devices = {
        "grid": grid(sell_price=0.1),
        "house": load(demand),
        "roof": renewable(pv),
        "battery": storage(100, 4, **battery),
        "hybrid": inverter(5, "roof", "battery", efficiency=efficiency),
    }
    case = plant(devices)
    simulator, conditions = Simulator(case), case.fixed_conditions(case.day_steps(dt.date.fromisoformat(DAY)))
    row = simulator.step(simulator.initial_state() | {"battery": StorageState(soc)}, conditions, 0, setpoints).row
    return [row[name] for name in ("roof", "battery", "grid")]


@pytest.mark.parametrize(
    ("pv", "demand", "setpoints", "keys", "powers"),
    [
        (8, 1, {}, {}, [8, -3, -4]),
        (11, 1, {}, {}, [9, -4, -4]),
        (8, 1, {}, {"soc": 1}, [5, 0, -4]),
        (3, 9, {"battery": FOLLOWS}, {}, [3, 2, 4]),
        (1, 2, {"battery": FOLLOWS}, {"efficiency": 0.8}, [1, 1.5, 0]),
        (0, 0, {"battery": SetPoint(power=-4)}, {"efficiency": 0.5}, [0, -2.5, 5]),
        (8, 1, {"roof": SetPoint(cap=2)}, {}, [5, 0, -4]),
        (3, 1, {"battery": SetPoint(power=-4)}, {"efficiency": 0.8, **BANNED}, [3, -1.75, 0]),
        (1, 2, {"battery": SetPoint(power=4)}, {"efficiency": 0.8, **BANNED}, [1, 1.5, 0]),
        (8, 7, {"battery": FOLLOWS}, BANNED, [5, 0, 2]),
        (4, 1, {"battery": SetPoint(power=1), "roof": SetPoint(cap=0)}, BANNED, [0, 1, 0]),
    ],
    ids=[
        "the battery takes what would be clipped",
        "the rest is curtailed",
        "a full battery takes nothing",
        "the battery has what the sun leaves of the rating",
        "it covers the losses",
        "the rating is of the AC side",
        "a cap is released up to the rating",
        "it charges only the surplus",
        "it discharges only for the load",
        "it does not charge at all while the site imports",
        "a cap is not released where that would stop the battery",
    ],
)
def test_one_step(pv, demand, setpoints, keys, powers):
    assert step(pv, demand, setpoints, **keys) == pytest.approx(powers, abs=1e-4)


@pytest.mark.parametrize("variant", ["one bus", "network", "heat"])
def test_no_set_points_break_a_limit_or_lose_energy(variant):
    random = np.random.default_rng(0)
    columns = {name: random.uniform(0, most, 24) for name, most in (("pv", 10), ("load", 5), ("limit", 4))}
    devices = {
        "grid": grid(max_import=6, max_export=3),
        "house": load("load"),
        "roof": renewable("pv"),
        "battery": storage(20, 5, 0.9, max_charge_power="limit", **BANNED),
        "other": storage(20, 2, charge_from_grid=False),
        "hybrid": inverter(4, "roof", "battery", efficiency=0.9),
    }
    if variant == "network":
        devices = {name: keys | {"bus": 1 + (name != "grid")} for name, keys in devices.items()}
    if variant == "heat":
        devices |= {"pump": heat_pump({"column": "limit", "fees": 2}), "water": load(1, carrier="heat")}
    case = plant(devices, twice(**columns), network=one_line(300) if variant == "network" else None)
    conditions = case.with_columns(case.fixed_conditions(case.day_steps(dt.date.fromisoformat(DAY))), columns)
    setpoints = []
    for _ in range(24):
        battery, other = (SetPoint(power=power) for power in random.uniform(-6, 6, 2))
        battery = replace(battery, hold_import=random.choice([None, 0.0, 2.0, -2.0]))
        setpoints.append({"battery": battery, "other": other, "roof": SetPoint(cap=random.uniform(0, 15))})
        setpoints[-1]["pump"] = SetPoint(on=True)
    simulator = Simulator(case)
    schedule = simulator.replay(simulator.initial_state(), conditions, setpoints)
    table, dc = schedule.table, schedule.table["roof"] + schedule.table["battery"]
    assert schedule.violations == ()
    assert table["hybrid.delivered"].to_numpy() == pytest.approx(np.where(dc > 0, 0.9 * dc, dc / 0.9))
    assert table["hybrid.delivered"].abs().max() <= 4 + 1e-9
    assert (-table["battery"] <= columns["limit"] + 1e-9).all()
    for flow, exchange in ((-table["battery"], 1), (table["battery"], -1), (-table["other"], 1)):
        assert flow.max() > 0.5
        assert np.minimum(flow, exchange * table["grid"]).max() < 1e-5
    losses = 300 * (table["grid"] / 10) ** 2 / 1000 * (variant == "network")
    assert table[list(devices)].sum(axis=1).to_numpy() == pytest.approx(losses.to_numpy(), abs=1e-5)
    if variant == "heat":
        assert table["pump"].to_numpy() == pytest.approx(-1 / (columns["limit"] + 2))
