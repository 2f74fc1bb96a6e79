"""Marginal prices, chosen sizes, and windows of more than a day."""

import datetime as dt

import numpy as np
import pytest

from gridcore.cases.conditions import Ensemble
from gridcore.simulation.simulator import Simulator
from optimization.formulation.program import PlantProgram
from optimization.formulation.shape import Shape
from optimization.formulation.sizes import Investment, at_largest
from optimization.formulation.window import Tree
from optimization.solvers.conic import Budget, SolverSettings
from tests.helpers import DAY, generator, grid, hours, load, one_line, plant, storage, twice


def solved(case, scenarios=((1.0, {}),), days=1, first=DAY, **fields):
    fixed = case.fixed_conditions(case.day_steps(dt.date.fromisoformat(first), days))
    members = tuple(
        case.with_columns(fixed, {name: np.resize(values, len(fixed)) for name, values in columns.items()})
        for _, columns in scenarios
    )
    ensemble = Ensemble(members, np.array([weight for weight, _ in scenarios]))
    tree = Tree.of(case, ensemble, Simulator(case).initial_state(), **fields)
    return PlantProgram(case, Shape.of(tree)).solve(tree, Budget(SolverSettings(gap=1e-7)))


def tariff(value, *periods):
    return {"value": value, "periods": [{"from": start, "to": stop, "price": price} for start, stop, price in periods]}


@pytest.mark.parametrize("step", ["1h", "15min"])
def test_the_price_is_the_marginal_units_with_its_commitment_fixed(step):
    units = {"cheap": generator(10, 0.1), "dear": generator(100, 0.4, min_power=2, start_cost=3)}
    case = plant(units | {"town": load("load")}, twice(load=1), step=step)
    per_hour = 4 if step == "15min" else 1
    # At 11 kW the dear unit runs at its least power, so the cheap one is marginal again.
    solution = solved(case, [(1.0, {"load": hours(5, h17=11, h18=30).repeat(per_hour)})])
    assert solution.prices[0] == pytest.approx(hours(0.1, h18=0.4).repeat(per_hour), abs=1e-4)


def test_each_scenario_has_its_own_price_whatever_its_weight():
    case = plant({"cheap": generator(10, 0.1), "dear": generator(100, 0.4), "town": load("load")}, twice(load=1))
    solution = solved(case, [(0.9, {"load": [5.0]}), (0.1, {"load": [30.0]})])
    assert solution.scenario_prices[:, 0, 7] == pytest.approx([0.1, 0.4], abs=1e-4)
    assert solution.prices[0, 7] == pytest.approx(0.13, abs=1e-4)


def test_a_feeders_price_holds_its_marginal_losses():
    devices = {"grid": grid(0.2, bus=1), "town": load(1000, bus=2)}
    solution = solved(plant(devices, network=one_line(5, min_voltage=0.8)))
    # At 10 kV the line sends P = D + r P², with r = 5e-5 per kW, so dP/dD = 1 / sqrt(1 - 4 r D).
    assert solution.prices[:, 0] == pytest.approx([0.2, 0.2 / np.sqrt(0.8)], rel=1e-3)


@pytest.mark.parametrize("commitment", [{}, {"min_power": 1, "start_cost": 1}])
def test_a_congested_triangle_has_the_textbook_prices(commitment):
    """Line 1-3 is full. A unit more at bus 3 takes two more from bus 2, and one less from bus 1."""
    devices = {"a": generator(500, 0.1, bus=1), "b": generator(500, 0.2, bus=2, **commitment), "town": load(150, bus=3)}
    lines = [{"from": a, "to": b, "r": 0, "x": 1} for a, b in ((1, 2), (2, 3), (1, 3))]
    lines[2]["max_power"] = 80
    solution = solved(plant(devices, network={"base_kv": 10, "slack_bus": 1, "lines": lines}))
    assert solution.prices[:, 5] == pytest.approx([0.1, 0.2, 0.3], abs=1e-3)


def test_a_meshs_price_holds_a_voltage_limit():
    """In a ring of equal lines, bus 2 moves the voltage of bus 3 half as much as bus 3 does."""
    devices = {"grid": grid(0.1, bus=1), "local": generator(2000, 0.5, bus=3), "town": load(1500, bus=3)}
    lines = [{"from": a, "to": b, "r": 1, "x": 1} for a, b in ((1, 2), (2, 3), (1, 3))]
    solution = solved(plant(devices, network={"base_kv": 10, "min_voltage": 0.993, "lines": lines}))
    assert solution.prices[:, 0] == pytest.approx([0.1, 0.3, 0.5], rel=0.02)


@pytest.mark.parametrize(("annual_cost", "capacity"), [(50, 8), (80, 0)])
def test_a_store_is_built_as_far_as_it_pays(annual_cost, capacity):
    """Each kWh gains 0.2 a day, or 73 a year, up to the 8 kWh of the dear hours."""
    devices = {
        "grid": grid(tariff(0.1, ("18:00", "22:00", 0.3))),
        "house": load(2),
        "store": storage(1, 50, start_soc=0),
    }
    investments = (Investment("store", "capacity", 0, 40, annual_cost), Investment("store", "max_power", 0, 30, 1))
    solution = solved(at_largest(plant(devices), investments), investments=investments)
    assert solution.sizes == pytest.approx(
        {("store", "capacity"): capacity, ("store", "max_power"): capacity / 4}, abs=1e-5
    )


def test_scenarios_share_a_size():
    """The second 4 kWh are used in a third of the days, and would gain 24 a year."""
    devices = {
        "grid": grid(tariff(0.1, ("18:00", "22:00", 0.3))),
        "house": load("load"),
        "store": storage(1, 50, start_soc=0),
    }
    investments = (Investment("store", "capacity", 0, 40, 30),)
    case = at_largest(plant(devices, twice(load=1)), investments)
    solution = solved(case, [(2 / 3, {"load": [1.0]}), (1 / 3, {"load": [2.0]})], investments=investments)
    assert solution.sizes["store", "capacity"] == pytest.approx(4, abs=1e-5)


def test_a_key_that_is_no_size_is_refused():
    with pytest.raises(ValueError, match='wear_cost of "store" is no size'):
        solved(plant({"grid": grid(), "store": storage()}), investments=(Investment("store", "wear_cost", 0, 1, 1),))


def test_each_month_of_a_long_window_has_its_own_peak():
    """The store can take 2 kW off each month's one high hour."""
    case = plant({"grid": grid(0.1, peak_price=10), "house": load("load"), "store": storage(10, 2, 0.9)}, twice(load=1))
    demand = np.ones(91 * 24)
    demand[[24 * 5 + 12, 24 * 40 + 12, 24 * 70 + 12]] = 9, 12, 6
    flow = solved(case, [(1.0, {"load": demand})], days=91, first="2024-01-01").columns[0]["grid"]
    assert [month.max() for month in np.split(flow, [31 * 24, 60 * 24])] == pytest.approx([7, 10, 4], abs=1e-5)


DAILY = {
    "calls": {"type": "interruptible", "power": 5, "base_price": 0.1, "max_calls": 1, "max_daily_time": "2h"},
    "response": {"type": "demand_response", "hours": "17:00-22:00", "max_shift": 2, "pay": {"price": 0.1, "growth": 1, "step_size": 3}},
    "design": {"type": "tariff", "base_price": 0.3, "elasticity": -0.2, "design": "hourly", "min_price": 0.1, "max_price": 0.6, "max_bill": 1, "keep_energy": True},
}  # fmt: skip


@pytest.mark.parametrize("device", DAILY)
def test_a_daily_limit_holds_on_each_day_of_a_window(device):
    case = plant({"grid": grid(tariff(0.1, ("18:00", "22:00", 0.9))), "house": load(10), "flexible": DAILY[device]})
    price = hours(0.1, h18=0.9, h19=0.9, h20=0.9, h21=0.9)
    (one,), three = (solved(case, days=days).columns[0]["grid"].reshape(-1, 24) @ price for days in (1, 3))
    assert one < (15 if device == "calls" else 10) * price.sum() - 1
    assert three == pytest.approx([one] * 3, rel=1e-3)
