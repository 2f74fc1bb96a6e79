import datetime as dt
import json
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

from gridahead import backtest, dispatch, study
from gridahead.cli import run
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridcore.cases.conditions import Ensemble
from gridcore.errors import InfeasibleError, SettingsError
from gridcore.simulation.simulator import Simulator
from optimization.formulation.window import Risk, Tree
from optimization.robust.uncertainty_set import fit_error_set
from optimization.schedulers.robust import RobustScheduler, RobustSettings
from optimization.solvers.conic import SolverSettings, TimeLimitError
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
    ring,
    scenario_table,
    storage,
    twice,
    weather,
)


def normal(column, spread=0.1):
    return {"column": column, "distribution": {"name": "normal", "spread": spread, "persistence": "0h"}}


def units(*sizes):
    return {f"unit{n}": generator(size, 0.2 + n / 100, running_cost=0.1 + n / 100) for n, size in enumerate(sizes)}


def running(result):
    return result.table.filter(like=".on").sum(axis=1)


@pytest.fixture
def two_loads(tmp_path):
    """Each is 100 with a deviation of 10. The 95 % quantile of their sum is 223.3, and the sum of theirs 232.9."""
    devices = {"a": load(normal("a")), "b": load(normal("b")), **units(210, 10, 8, 10)}
    return make_case(tmp_path, devices, twice(a=100, b=100))


@pytest.mark.parametrize("form", ["quantile", "normal"])
def test_chance_covers_the_quantile_of_the_net_load(two_loads, form):
    result = dispatch(two_loads, day=DAY, controller={"name": "chance", "form": form, "count": 4000})
    assert result.schedule.assurance.reserve == pytest.approx(NormalDist().inv_cdf(0.95) * np.sqrt(200), rel=0.06)
    assert running(result).tolist() == [3] * 24
    assert (result.schedule.headroom >= result.schedule.assurance.reserve).all()


def test_half_a_chance_and_no_width_are_deterministic(two_loads):
    plain = dispatch(two_loads, day=DAY)
    for controller in ({"name": "chance"}, {"name": "interval", "intervals": "a", "width": 0}):
        result = dispatch(two_loads, day=DAY, controller=controller | {"confidence": 0.5})
        pd.testing.assert_frame_equal(result.table, plain.table)
    assert (result.summary["index"], result.summary["worst_case_cost"]) == (0, plain.cost)


@pytest.mark.parametrize("confidence", [0.9, 0.95])
def test_fresh_draws_fall_short_no_more_often_than_allowed(tmp_path, confidence):
    case = make_case(tmp_path, {"load": load(normal("load")), **units(100, *[1] * 20)}, twice(load=100))
    plan, simulator = dispatch(case, day=DAY, controller={"name": "chance", "confidence": confidence}), Simulator(case)
    columns = {name: column.to_numpy() for name, column in plan.table.items()}
    setpoints, fixed = (
        [simulator.setpoints(columns, step) for step in range(24)],
        case.fixed_conditions(plan.table.index),
    )
    days = (case.with_columns(fixed, {"load": draw}) for draw in np.random.default_rng(1).normal(100, 10, (60, 24)))
    share = np.mean([len(simulator.replay(simulator.initial_state(), day, setpoints).violations) / 24 for day in days])
    assert share == pytest.approx(1 - confidence, abs=0.02)


@pytest.mark.parametrize(
    ("keys", "reserve", "on"),
    [({}, 10, 1), ({"reserve": 25}, 25, 2), ({"reserve": 1, "load_share": 0.1, "renewable_share": 0.5}, 21, 2)],
)
def test_a_fixed_reserve(tmp_path, keys, reserve, on):
    case = make_case(tmp_path, {"load": load(100), "pv": renewable(20), **units(100, 30)})
    result = dispatch(case, day=DAY, controller={"name": "reserve", **keys})
    assert (result.summary["mean_reserve"], running(result).mean()) == (pytest.approx(reserve), on)


@pytest.mark.parametrize(
    ("helper", "keys", "on"),
    [
        (grid(0.5, max_import=10), {}, 1),
        (grid(0.5, max_import=9), {}, 2),
        (storage(40, 10, start_soc=1), {}, 1),
        (storage(39, 10, start_soc=1), {}, 2),
        (storage(10, 10, start_soc=1), {"endurance": "1h"}, 1),
        (storage(400, 9, start_soc=1), {}, 2),
        (load(0, shed_cost=1), {}, 2),
    ],
)
def test_what_counts_as_reserve(tmp_path, helper, keys, on):
    case = make_case(tmp_path, {"load": load(100), "helper": helper, **units(100, 30)})
    assert running(dispatch(case, day=DAY, controller={"name": "reserve", "reserve": 10, **keys})).max() == on


def test_a_slow_unit_holds_no_more_than_its_ramp(tmp_path):
    case = make_case(tmp_path, {"load": load(5), "slow": generator(100, ramp_per_hour=8)})
    result = dispatch(case, day=DAY, controller={"name": "reserve", "reserve": 10})
    assert result.schedule.headroom[:3] == pytest.approx([3, 8, 8])
    assert (result.flags, result.summary["violations"]) == (("not_guaranteed",), 0)
    assert "the reserve of 10.0 kW at 2025-01-15 00:00+00:00 is 7.0 short" in result.warnings[0]


def test_replanning_keeps_the_charge_that_the_reserve_needs(tmp_path):
    devices = {"grid": grid("price", max_import=12), "load": load(10), "store": storage(20, 10, start_soc=1)}
    case = make_case(tmp_path, devices, twice(price=hours(0.1, h8=1, h9=1, h10=1)))
    result = backtest(case, day=DAY, days=1, controllers=["reserve"], controller={"reserve": 6, "endurance": "1h"})
    assert result.operations["reserve"].happened.headroom.min() >= 6 - 1e-6
    assert result.operations["naive"].happened.headroom.min() < 6


def test_an_interval_has_one_commitment_for_both_ends(tmp_path):
    case = make_case(tmp_path, {"load": load("load"), **units(105, 30)}, twice(load=100))
    result = dispatch(case, day=DAY, controller={"name": "interval", "width": 0.1})
    best, worst, alone = 24 * (90 * 0.2 + 0.21), 24 * (105 * 0.2 + 5 * 0.21 + 0.21), 24 * (20 + 0.1)
    figures = [result.summary[key] for key in ("best_case_cost", "worst_case_cost", "deterministic_cost", "index")]
    assert figures == pytest.approx([best, worst, alone, ((best + worst) / 2 - alone) / alone])
    assert {"best_case.csv", "worst_case.csv"} <= result.files().keys()


def test_any_mix_of_intervals_and_chances(tmp_path):
    devices = {"grid": grid(1), "load": load(normal("load")), "pv": renewable(normal("pv", 0.2))}
    case = make_case(tmp_path, devices, twice(load=100, pv=25))

    def worst(**keys):
        return dispatch(case, day=DAY, controller={"name": "interval", **keys}).summary["worst_case_cost"] / 24 - 75

    at90, at95 = NormalDist().inv_cdf(0.9), NormalDist().inv_cdf(0.95)
    assert worst() == pytest.approx(10 * at90 + 5 * at95, rel=0.01)
    assert worst(intervals=["load", "pv"]) == pytest.approx(15 * at90, rel=0.01)
    assert worst(intervals=[]) == pytest.approx(np.hypot(10, 5) * at95, rel=0.02)
    assert worst(width=0.05, confidence=0.9) < worst(width=0.05) < worst(width=0.1)
    with pytest.raises(SettingsError, match=r'controller\.intervals: "lod" is neither .* "load"'):
        worst(intervals=["lod"])


@pytest.fixture
def island(tmp_path):
    devices = {"load": load("load"), "pv": renewable("pv"), "store": storage(6, 3, 0.9), **units(8, 4, 3, 6)}
    return make_case(tmp_path, devices, weather(), step="3h")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["box", "budget", "hull", "polytope"])
def test_the_search_equals_one_model_of_all_vertices_and_no_inner_day_is_worse(island, name):
    settings, timeline = RobustSettings(set=name, scale=0.8), Timeline(island, dt.date(2025, 2, 5), 1)
    information = ScenarioProvider(timeline, "naive").look(
        timeline.first, timeline.first, timeline.stop, day_ahead=True
    )
    scheduler, state = RobustScheduler(island, settings, SolverSettings(gap=1e-4)), Simulator(island).initial_state()
    schedule, record = scheduler.plan(information, state, strict=True), information.track_record(42, settings)
    figures, days = schedule.assurance.figures, fit_error_set(island, record, settings).days

    ensemble = Ensemble(tuple(map(record.conditions, days)), np.full(len(days), 1 / len(days)))
    whole = scheduler._plan(Tree.of(island, ensemble, state, risk=Risk(1, 0.999)), strict=True)
    assert figures["upper_bound"] == pytest.approx(max(branch.cost for _, branch in whole.branches), rel=1e-3)
    assert figures["upper_bound"] * 0.998 < figures["lower_bound"] <= figures["upper_bound"]
    for weights in np.random.default_rng(0).dirichlet(np.full(len(days), 0.2), 8):
        day = record.conditions(np.tensordot(weights, days, 1))
        inner = scheduler._on(day, state, scheduler._first_stage(schedule, day))
        assert inner.cost <= figures["upper_bound"] + 1e-6
        assert not inner.violations


def test_a_set_that_is_a_point_is_deterministic_and_a_larger_one_is_dearer(island):
    def worst(**keys):
        return dispatch(island, day="2025-02-05", controller={"name": "robust", **keys}).summary["worst_case_cost"]

    assert worst(scale=0) == pytest.approx(dispatch(island, day="2025-02-05").cost, rel=1e-3)
    assert worst(scale=0) < worst(scale=0.5) < worst() <= worst(set="box") * 1.001


def test_blocks_find_a_worse_day_than_one_error_for_all_hours(tmp_path):
    prices = {"short_price": "short", "long_price": "long"}
    series = twice(load=10, short=np.repeat([3, 1], 12), long=np.repeat([1, -5], 12))
    known = {"path": "series.csv", "known": ["short", "long"]}
    series.to_csv(tmp_path / "series.csv")
    case = make_case(tmp_path, {"grid": grid(1, imbalance=prices), "load": load("load")}, [known])
    table = scenario_table([(0.25, {"load": 8}), (0.5, {"load": 10}), (0.25, {"load": 12})])
    one, two = (dispatch(case, day=DAY, scenarios=table, controller={"name": "robust", "blocks": n}) for n in (1, 2))
    assert (one.summary["set"]["days_tried"], two.summary["set"]["days_tried"]) == (3, 5)
    assert (one.summary["upper_bound"], two.summary["upper_bound"]) == pytest.approx((288, 288))


def test_coverage_counts_held_out_days(tmp_path):
    # Yesterday's value misses by 1 each day, and by 5 in one hour of the last day, which is held out.
    demand = 20 + np.arange(14).repeat(24) % 2
    demand[-20] += 4
    case = make_case(tmp_path, {"grid": grid(1), "load": load("load")}, frame({"load": demand}, "2025-01-01"))
    summary = dispatch(case, day=DAY, controller="robust").summary
    assert summary["coverage"] == pytest.approx({"steps": 71 / 72, "days": 2 / 3, "held_out_days": 3})


def test_a_plan_reads_nothing_from_after_its_time(tmp_path):
    def summary(series):
        case = make_case(tmp_path, {"grid": grid(1, day_ahead_lead="12h"), "load": load("load")}, series, step="3h")
        return dispatch(case, day="2025-02-05", controller="robust").summary

    changed = weather()
    changed.loc["2025-02-04 12:00":] *= 5
    assert summary(changed) == summary(weather())


def test_an_infeasible_recourse_starts_a_unit_or_is_reported(tmp_path):
    table = scenario_table([(0.9, {"load": 100}), (0.1, {"load": hours(100, h18=120)})])

    def plan(*sizes):
        case = make_case(tmp_path, {"load": load("load"), **units(*sizes)}, twice(load=100))
        return dispatch(case, day=DAY, controller="robust", scenarios=table)

    assert running(plan(100, 30)).tolist() == hours(1, h18=2).tolist()
    short = plan(100, 15)
    assert (short.flags, short.summary["upper_bound"], running(short).iloc[18]) == (("not_guaranteed",), None, 2)
    assert '18:00+00:00, 5 kW of "load" is not served' in short.warnings[0]
    assert "no bound" in short.files()["report.html"]
    with pytest.raises(InfeasibleError, match=r"10\.0 kW short"):
        plan(90)


def test_a_time_limit_before_the_set_is_tried_claims_no_upper_bound(island, monkeypatch):
    solve = RobustScheduler._solve

    def hurried(self, tree, budget):
        if tree.first.plan is not None:
            raise TimeLimitError
        return solve(self, tree, budget)

    full = dispatch(island, day="2025-02-05", controller="robust").summary
    monkeypatch.setattr(RobustScheduler, "_solve", hurried)
    cut = dispatch(island, day="2025-02-05", controller="robust").summary
    assert (cut["status"], cut["upper_bound"], cut["violations"]) == ("time_limit", None, 0)
    assert cut["lower_bound"] <= full["upper_bound"]


def test_many_columns_are_joined_by_type_or_refused_for_corner_cutting(tmp_path):
    series = pd.DataFrame({f"load{n}": weather(seed=n)["load"] for n in range(6)}).assign(pv=weather()["pv"])
    devices = {"grid": grid(1), "pv": renewable("pv"), **{name: load(name) for name in series.columns[:6]}}
    case = make_case(tmp_path, devices, series, step="3h")
    assert dispatch(case, day="2025-02-05", controller="robust").summary["set"]["axes"] == ["renewable", "load"]
    with pytest.raises(SettingsError, match=r"at most 5 axes, and there are 7; .*controller\.set=hull"):
        backtest(case, day="2025-02-05", days=1, controller={"name": "robust", "axes": "column"})
    hull = dispatch(case, day="2025-02-05", controller={"name": "robust", "axes": "column", "set": "hull"})
    assert hull.summary["set"]["days_tried"] == 15
    with pytest.raises(SettingsError, match=r"lower controller\.blocks"):
        dispatch(case, day="2025-02-05", controller={"name": "robust", "blocks": 4})


@pytest.mark.slow
@pytest.mark.parametrize("network", ["feeder", "mesh"])
def test_all_run_on_networks_from_trained_forecasts(tmp_path, trained, network):
    devices = {"grid": grid(max_import=14, bus=1), "pv": renewable("pv", bus=2), "load": load("load", bus=2)}
    devices["unit"] = generator(8, min_power=1, bus=2)
    case = (
        ring(tmp_path)
        if network == "mesh"
        else make_case(tmp_path, devices, weather(), network=one_line(20), step="2h")
    )
    names = ["chance", "reserve", "interval", "robust"]
    result = backtest(case, day="2025-02-05", days=1, controllers=names, checkpoints=[trained])
    assert result.rows.loc[names, "cost"].tolist() == pytest.approx([result.rows.loc["perfect", "cost"]] * 4, rel=0.2)
    assert all(plan.schedule.assurance.holds for name in names for plan in result.operations[name].plans.values())
    assert not [text for text in result.warnings if "failed" in text]


@pytest.mark.slow
def test_the_study(tmp_path):
    assert run(["study", "robust-polyhedral", "size=tiny", f"out={tmp_path}"]) == 0
    rows = {row["run"]: row for row in json.loads((tmp_path / "summary.json").read_text())["rows"]}
    costs = [rows[name]["worst_case_cost"] for name in ("box 0", "polytope 1", "box 1")]
    assert costs[0] < costs[1] <= costs[2] * 1.005
    with pytest.raises(SettingsError, match='"pv7" is neither'):
        study("robust-polyhedral", uncertain=["pv7"])
