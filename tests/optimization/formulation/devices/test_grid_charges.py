"""The grid's demand charges, tiers and netting in the program, against a separate one and by hand."""

import datetime as dt
from itertools import product

import numpy as np
import pytest

from gridahead.point_in_time.forecasts import ForecastProvider
from gridahead.point_in_time.timeline import Timeline
from gridcore.cases.conditions import Ensemble
from gridcore.simulation.simulator import Simulator
from optimization.formulation.program import PlantProgram
from optimization.formulation.shape import Shape
from optimization.formulation.window import Tree
from optimization.schedulers.deterministic import DeterministicSettings
from optimization.schedulers.optimum import Optimum
from optimization.solvers import mixed_integer
from optimization.solvers.conic import Budget, SolverSettings
from tests.helpers import DAY, frame, generator, grid, hours, load, one_line, plan, plant, renewable, storage, twice
from tests.optimization.formulation.tariff_oracle import cheapest, random_site
from tests.tariffs import bill_of

EXACT = SolverSettings(gap=1e-8)


def days_of(case, first_day, days):
    """Return what happens on some days, and the state that the meter gives for their start."""
    timeline = Timeline(case, dt.date.fromisoformat(first_day), days)
    actual = ForecastProvider(timeline, "perfect").expected(timeline.first, timeline.first, timeline.stop)
    return actual, timeline.metered(Simulator(case).initial_state(), actual.times[0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_least_bill_is_that_of_a_separate_program(seed):
    first_day = ("2024-12-31", "2025-01-31", "2025-01-20", "2025-02-01")[seed % 4]
    devices, series = random_site(seed, first_day)
    case = plant(devices, {"path": series, "check": False}, step="3h")
    (actual, state), least = (
        days_of(case, first_day, 2),
        pytest.approx(cheapest(devices, series, first_day, 2), abs=0.02),
    )
    assert Optimum(case, DeterministicSettings(), EXACT).over(actual, state).schedule.cost == least
    tree = Tree.of(case, Ensemble.certain(actual), state)
    assert PlantProgram(case, Shape.of(tree)).solve(tree, Budget(EXACT)).bound == least


def test_a_demand_charge_for_the_evening_only():
    """The battery's 8 kWh halve the 4 kW of the window. The night's 11 kW cost no more."""
    tariff = grid(0.2, demand_charges=[{"from": "16:00", "to": "20:00", "price": 10}])
    demand = twice(load=[0] + [11] * 4 + [0] * 11 + [4] * 4 + [0] * 4)
    assert plan(plant({"grid": tariff, "house": load("load"), "battery": storage(8, 5)}, demand)).cost == pytest.approx(
        60 * 0.2 + 2 * 10
    )


def test_a_demand_charge_on_quarter_hours_at_a_finer_step():
    demand = frame({"load": 12.0 * (np.arange(288) == 144)}, DAY, "5min")
    devices = {"grid": grid(0.2, demand_charges=[{"price": 10, "interval": "15min"}]), "house": load("load")}
    assert plan(plant(devices, demand, step="5min")).cost == pytest.approx(1 * 0.2 + 4 * 10)


def test_netting_within_the_hour():
    steps = np.arange(96)
    series = frame({"load": 4.0 * np.isin(steps, (48, 49)), "pv": 4.0 * np.isin(steps, (50, 51))}, DAY, "15min")
    devices = {"grid": grid(0.3, sell_price=0.05, netting="1h"), "house": load("load"), "roof": renewable("pv")}
    assert plan(plant(devices, series, step="15min")).cost == pytest.approx(0)


def test_the_meter_knows_the_months_peak():
    """50 kW were drawn the day before, so today's 4 kW are not worth the battery's losses."""
    series = twice(load=hours(1, h18=4, h19=4)).assign(imported=1.0)
    series.loc["2025-01-14 12:00", "imported"] = 50
    devices = {
        "grid": grid(0.3, peak_price=10, meter="imported"),
        "house": load("load"),
        "battery": storage(10, 5, 0.9),
    }
    assert plan(plant(devices, {"path": series, "check": False})).cost == pytest.approx(30 * 0.3)


def test_the_optimum_keeps_a_peak_down_for_next_months_ratchet():
    """The unit costs 7.2 more for each kW that it takes off January's peak. That saves 5, and 4 in February."""
    tariff = grid(0, demand_charges=[{"price": 5, "ratchet": {"share": 0.8, "months": 11}}])
    series = frame({"load": [10] * 4 + [2] * 4}, "2025-01-31", "6h")
    case = plant({"grid": tariff, "house": load("load"), "unit": generator(3, 0.3)}, series, step="6h")
    found = Optimum(case, DeterministicSettings(), EXACT).over(*days_of(case, "2025-01-31", 2))
    assert found.schedule.cost == pytest.approx(3 * 7.2 + 5 * 7 + 5 * 5.6)


def tiers(*surcharges):
    return {
        "period": "day",
        "steps": [{"above": 10 * place, "surcharge": one} for place, one in enumerate(surcharges, 1)],
    }


@pytest.mark.parametrize(
    ("keys", "binaries"),
    [
        ({"demand_charges": [{"price": 1, "interval": "2h", "ratchet": {"share": 1, "months": 2}}]}, 0),
        ({"tiers": tiers(0.1, 0.2), "netting": "2h", "standing_charge": 1}, 0),
        ({"tiers": tiers(0.2, -0.1)}, 1),
        ({"netting": "month", "sell_price": 0.4}, 1),
    ],
)
def test_only_what_is_concave_gets_a_binary(monkeypatch, keys, binaries):
    counts, solve = [0], mixed_integer.solve_linear

    def counting(form, budget, integers=(), *others, **keys):
        counts.append(len(integers))
        return solve(form, budget, integers, *others, **keys) if len(integers) else solve(form, budget)

    monkeypatch.setattr(mixed_integer, "solve_linear", counting)
    plan(plant({"grid": grid(0.3, **keys), "house": load(1), "unit": generator(2, 0.35)}))
    assert max(counts) == binaries


@pytest.mark.parametrize(
    ("keys", "others"),
    [
        ({}, {}),
        ({"imbalance": {"short_price": 0.9, "long_price": 0}}, {}),
        ({"netting": "day"}, {}),
        ({}, {"shop": {"type": "hub", "buy_price": 0.3}, "oven": load(0, hub="shop")}),
    ],
)
def test_a_discount_is_not_earned_by_importing_and_exporting_at_once(keys, others):
    tariff = grid(0.3, sell_price=0.25, tiers=tiers(-0.2), **keys)
    result = plan(plant({"grid": tariff, "house": load(1), "unit": generator(1, 0.26), **others}))
    assert result.cost == pytest.approx(10 * 0.3 + 14 * 0.1)


@pytest.mark.parametrize("seed", range(4))
def test_netting_at_changing_prices_comes_close_to_a_search_of_all_schedules(seed):
    random, tariff = np.random.default_rng(seed), {"netting": "day"}
    ranges = {"load": (0, 5), "pv": (-3, 7), "buy": (0.1, 0.5), "sell": (0, 0.1)}
    series = frame({name: random.uniform(*ends, 4).clip(0) for name, ends in ranges.items()}, DAY, "6h")
    devices = {"grid": grid("buy", sell_price="sell", **tariff), "house": load("net"), "battery": storage(24, 2)}
    result = plan(plant(devices, series.assign(net=series["load"] - series["pv"]), step="6h"))

    def bill(socs):
        flows = series["load"] - series["pv"] + np.diff([2, *socs, 2])
        return bill_of(tariff, flows, series["buy"], series["sell"], 6).sum()

    paths = [socs for socs in product(range(5), repeat=3) if np.abs(np.diff([2, *socs, 2])).max() <= 2]
    best, at_rest = min(map(bill, paths)), bill([2, 2, 2])
    assert result.summary["status"] == "heuristic"
    assert result.cost <= best + 0.2 * (at_rest - best) + 1e-6


def test_a_network_pays_for_its_losses_too():
    tariff = grid(0.1, bus=1, tiers=tiers(0.2), demand_charges={"price": 2, "interval": "2h"}, netting="2h")
    result = plan(plant({"grid": tariff, "house": load(500, bus=2)}, network=one_line(2)))
    drawn = 1e5 * (1 - np.sqrt(1 - 4 * 500 * 2 / 1e5)) / 4  # P = 500 + 2 P² / 10⁵, in kW at 10 kV
    assert result.cost == pytest.approx(24 * drawn * 0.3 - 10 * 0.2 + 2 * drawn, rel=1e-6)
