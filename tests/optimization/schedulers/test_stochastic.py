import datetime as dt
from itertools import product

import numpy as np
import pandas as pd
import pytest

from gridahead import dispatch
from gridcore.cases.conditions import Ensemble
from gridcore.errors import InfeasibleError, SolverError
from gridcore.simulation.simulator import Simulator
from gridcore.uncertainty.scenarios import cvar
from optimization.formulation.program import PlantProgram
from optimization.formulation.shape import Shape
from optimization.formulation.window import Tree
from optimization.schedulers.stochastic import StochasticScheduler
from tests.helpers import (
    DAY,
    frame,
    generator,
    grid,
    hours,
    load,
    make_case,
    one_line,
    renewable,
    scenario_table,
    storage,
    twice,
)
from tests.optimization.formulation.oracle import cheapest, random_case

MARKET = grid(0.1, imbalance={"short_price": 0.3, "long_price": 0})


@pytest.fixture
def solve(tmp_path):
    def run(devices, scenarios, controller=None, now=None, **keys):
        series = twice(**dict.fromkeys(scenarios[0][1], 1))
        case, controller = make_case(tmp_path, devices, series, **keys), {"name": "stochastic", **(controller or {})}
        return dispatch(case, day=DAY, now=now, controller=controller, scenarios=scenario_table(scenarios))

    return run


@pytest.mark.parametrize(
    ("risk", "bought", "cost"),
    [
        ({}, 10, 1.6),
        ({"cvar_weight": 1, "cvar_level": 0.8}, 20, 2),
        # At 10 the objective is 1.6 + 2.4 w, and at 20 it is 2: they meet at w = 1/6.
        ({"cvar_weight": 0.16, "cvar_level": 0.8}, 10, 1.6),
        ({"cvar_weight": 0.17, "cvar_level": 0.8}, 20, 2),
    ],
)
def test_the_newsvendor(solve, risk, bought, cost):
    scenarios = [(0.8, {"load": hours(0, h9=10)}), (0.2, {"load": hours(0, h9=20)})]
    result = solve({"grid": MARKET, "load": load("load")}, scenarios, risk)
    assert result.table["grid.position"].tolist() == pytest.approx(hours(0, h9=bought))
    assert (result.cost, result.table["grid"].iloc[9]) == pytest.approx((cost, 12))
    # The mean plan buys 12, and is 8 short one time in five. With foresight, 12 are bought on average.
    summary = result.summary
    assert (summary["mean_plan_cost"], summary["foresight_cost"]) == pytest.approx((1.68, 1.2))
    assert summary["value_of_stochastic_solution"] == pytest.approx(1.68 - cost)
    assert summary["value_of_perfect_information"] == pytest.approx(cost - 1.2)


def test_cvar_by_hand():
    costs, weights = np.array([100.0, 0]), np.array([0.1, 0.9])
    assert [cvar(costs, weights, level) for level in (0, 0.8, 0.9, 0.99)] == pytest.approx([10, 50, 100, 100])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_one_scenario_and_its_copies_give_the_deterministic_cost(tmp_path, seed):
    devices, series = random_case(seed)
    case, path = make_case(tmp_path, devices, series), series.loc[DAY].to_dict("list")
    alone, copies = (
        dispatch(
            case, day=DAY, controller="stochastic", scenarios=scenario_table([(weight, path) for weight in weights])
        )
        for weights in ([1], [0.7, 0.3])
    )
    pd.testing.assert_frame_equal(alone.table, dispatch(case, day=DAY, forecast="perfect").table)
    assert copies.cost == pytest.approx(cheapest(devices, series), rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_commitment_and_position_are_those_of_brute_force(solve, seed):
    random, steps = np.random.default_rng(seed), 4
    demand, weights = random.uniform(0, 20, (3, steps)).round(), random.dirichlet(np.ones(3))
    price = random.uniform(0.1, 0.4, steps).round(2)
    market = grid("price", imbalance={"short_price": 0.8, "long_price": 0.02}, sell_price=0.02)
    devices = {"grid": market, "load": load("load"), "unit": generator(10, 0.25, min_power=4, start_cost=2)}
    scenarios = [(w, {"load": d.repeat(6), "price": price.repeat(6)}) for w, d in zip(weights, demand, strict=True)]

    def step_cost(step, on):
        position, power, step_demand = np.arange(21)[:, None, None], np.arange(4, 11) * on, demand[:, step, None]
        short = step_demand - power - position
        costs = price[step] * position + 0.25 * power + np.where(short > 0, 0.8, 0.02) * short
        return 6 * (costs.min(axis=2) @ weights).min()

    best = min(
        sum(map(step_cost, range(steps), on)) + 2 * (np.diff(on, prepend=0) > 0).sum()
        for on in product((0, 1), repeat=steps)
    )
    result = solve(devices, scenarios, step="6h")
    assert result.cost == pytest.approx(best, rel=1e-3)
    assert set(result.table["unit.on"]) <= {0, 1}


NETWORKS = {
    "one bus": None,
    "radial": one_line(r=40, x=20, min_voltage=0.9),
    "meshed": {"base_kv": 10, "lines": [{"from": a, "to": b, "r": 40, "x": 40} for a, b in ((1, 2), (2, 3), (3, 1))]},
}


@pytest.mark.slow
@pytest.mark.parametrize("network", NETWORKS)
def test_foresight_beats_the_plan_which_beats_the_mean_plan_and_only_recourse_differs(solve, network):
    random = np.random.default_rng(0)
    scenarios = [
        (w, {"load": 40 + 8 * random.standard_normal(24).cumsum() / 3, "pv": random.uniform(0, 20, 24)})
        for w in (0.5, 0.3, 0.2)
    ]
    devices = {
        "load": load("load"),
        "pv": renewable("pv"),
        "store": storage(efficiency=0.9),
        "unit": generator(20, 0.13, min_power=5, start_cost=1),
    }
    devices = {"grid": MARKET | {"bus": 1}} | {
        name: keys | {"bus": 2 if NETWORKS[network] else 1} for name, keys in devices.items()
    }
    result = solve(devices, scenarios, network=NETWORKS[network])
    assert result.summary["foresight_cost"] + 1 < result.cost < result.summary["mean_plan_cost"] - 0.1
    assert result.warnings == ()
    tables = [branch.table for _, branch in result.schedule.branches]
    for column in ("unit.on", "grid.position"):
        assert all(table[column].tolist() == result.table[column].tolist() for table in tables)
    assert not np.allclose(tables[0]["store"], tables[1]["store"], atol=0.1)
    assert result.table["load"].to_numpy() == pytest.approx(-sum(w * columns["load"] for w, columns in scenarios))


def test_a_scenario_that_cannot_be_served_is_a_warning_and_all_of_them_an_error(solve):
    devices = {"grid": grid(0.1, max_import=10), "load": load("load")}
    result = solve(devices, [(0.9, {"load": 5}), (0.1, {"load": hours(5, h18=12)})])
    assert "limit_broken" in result.flags
    assert "10 % of the weight" in result.warnings[0] and "2.0 kW short at 2025-01-15 18:00" in result.warnings[0]
    assert result.cost == pytest.approx(12 + 0.1 * (0.5 + 2 * 1))
    with pytest.raises(InfeasibleError, match="1.0 kW short at 2025-01-15 03:00"):
        solve(devices, [(0.9, {"load": hours(5, h3=11)}), (0.1, {"load": hours(5, h18=12)})])


def test_a_plan_outlives_a_failed_comparison(solve, monkeypatch):
    def fail(*_):
        raise SolverError("no luck")

    monkeypatch.setattr(StochasticScheduler, "appraise", fail)
    result = solve({"grid": grid(1), "load": load("load")}, [(0.5, {"load": 1}), (0.5, {"load": 3})])
    assert (result.cost, result.flags) == (pytest.approx(48), ("no_appraisal",))


@pytest.mark.filterwarnings("error::RuntimeWarning")  # a unit that never ran has been off for ever, which has no mean
def test_an_island_commits_for_the_unlikely_scenario(solve):
    devices = {
        "load": load("load"),
        "base": generator(10, 0.1),
        "peaker": generator(10, 0.5, min_power=1, start_cost=1),
    }
    scenarios = [(0.95, {"load": 8}), (0.05, {"load": hours(8, h18=15)})]
    result = solve(devices, scenarios)
    assert result.table["peaker.on"].tolist() == hours(0, h18=1).tolist()
    assert result.uncertainty.appraisal.mean_plan.unserved_energy == pytest.approx(0.05 * 5)
    replanned = solve(devices, scenarios, now=f"{DAY}T18:00")
    assert (replanned.table["peaker.on"].iloc[0], replanned.summary["status"]) == (1, "optimal")


@pytest.mark.parametrize(("chance", "power"), [(0.4, 0), (0.6, 10)])
def test_intraday_the_next_step_is_shared(solve, chance, power):
    # Running costs 0.2, and saves 0.4 only if the load comes. Decided for each scenario, the mean would be 4 or 6.
    devices = {"grid": grid(0.4), "load": load("load"), "unit": generator(10, 0.2)}
    result = solve(devices, [(chance, {"load": 10}), (1 - chance, {"load": 0})], now=f"{DAY}T12:00")
    assert result.table["unit"].iloc[:2].tolist() == pytest.approx([power, 10 * chance])


def test_the_program_grows_in_a_line_with_the_scenarios(tmp_path):
    devices = {"grid": MARKET, "load": load("load"), "store": storage(), "unit": generator(min_power=5)}
    case = make_case(tmp_path, devices, frame({"load": np.ones(48)}))
    fixed, sizes = case.fixed_conditions(case.day_steps(dt.date.fromisoformat(DAY))), []
    model = PlantProgram(case, Shape(24, 10.0, uncertain=True))._model
    for count in (2, 4, 40):
        members = tuple(case.with_columns(fixed, {"load": np.full(24, 5.0 + number)}) for number in range(count))
        form, choices, *_ = model.compile(
            Tree.of(case, Ensemble(members, np.full(count, 1 / count)), Simulator(case).initial_state())
        )
        sizes.append(np.array([*form.matrix.shape, form.matrix.nnz]))
        assert len(choices.binaries) == 24
    assert (sizes[2] - sizes[0] == 19 * (sizes[1] - sizes[0])).all()
