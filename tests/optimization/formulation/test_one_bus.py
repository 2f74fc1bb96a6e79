import datetime as dt

import numpy as np
import pytest

from gridahead import dispatch
from gridcore.control.interface import InformationSet
from gridcore.devices import GeneratorState, GridState, StorageState
from gridcore.errors import CaseError, InfeasibleError, SolverError
from gridcore.simulation.simulator import Simulator
from optimization.schedulers.deterministic import DeterministicSettings, Scheduler
from optimization.solvers.conic import SolverSettings
from tests.helpers import DAY, frame, generator, grid, hours, load, make_case, renewable, storage, twice
from tests.optimization.formulation.oracle import cheapest, random_case


@pytest.fixture
def solve(tmp_path):
    def run(devices, series=None, day=DAY, solver=None, **keys):
        return dispatch(make_case(tmp_path, devices, series, **keys), day=day, forecast="perfect", solver=solver)

    return run


def plan_from(case, state, scheduler=None, **columns):
    fixed = case.fixed_conditions(case.day_steps(dt.date.fromisoformat(DAY)))
    scheduler = scheduler or Scheduler(case, DeterministicSettings(), SolverSettings())
    information = InformationSet.certain(case.with_columns(fixed, columns))
    return scheduler.plan(information, {**Simulator(case).initial_state(), **state}, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_the_cost_is_that_of_an_independent_milp(solve, seed):
    devices, series = random_case(seed)
    best, result = cheapest(devices, series), solve(devices, series)
    assert best - 1e-5 <= result.cost <= best + 0.001 * abs(best) + 1e-4
    assert result.table[list(devices)].sum(axis=1).abs().max() < 1e-6


@pytest.mark.parametrize(("day", "steps"), [("2025-03-30", 92), ("2025-10-26", 100)])
def test_a_day_is_a_calendar_day(solve, day, steps):
    result = solve({"grid": grid(0.2), "load": load(1)}, day=day, timezone="Europe/Berlin", step="15min")
    assert (len(result.table), result.cost) == (steps, pytest.approx(steps * 0.05))


def test_hourly_prices_are_held(solve):
    result = solve({"grid": grid("price"), "load": load(4)}, twice(price=hours(0.3, h0=0.1)), step="15min")
    assert result.schedule.costs["grid"].iloc[:8].tolist() == pytest.approx([0.1] * 4 + [0.3] * 4)


def test_finer_series_are_averaged(solve):
    series = frame({"load": np.tile([0, 0, 0, 8], 48)}, step="15min")
    assert solve({"grid": grid(), "load": load("load")}, series).table["load"].tolist() == [-2] * 24


def test_ramps_and_times_are_per_hour_not_per_step(solve):
    devices = {
        "grid": grid("price"),
        "load": load(30),
        "unit": generator(30, min_power=5, ramp_per_hour=40, min_up="2h"),
    }
    table = solve(devices, twice(price=hours(0.2, h10=5)), step="15min").table
    assert table["unit.on"].sum() == 8
    assert table["unit"].diff().abs().max() == pytest.approx(10)
    assert table["unit"].iloc[40:44].tolist() == pytest.approx([30] * 4)


@pytest.mark.parametrize("step", ["60min", "30min", "15min"])
def test_the_cost_does_not_depend_on_the_step(solve, step):
    devices = {"grid": grid("price"), "load": load(5), "battery": storage(max_power=5, start_soc=0)}
    assert solve(devices, twice(price=hours(0.2, h18=0.5)), step=step).cost == pytest.approx(24)


def test_a_full_battery_may_not_burn_energy_at_a_negative_price(solve):
    full = storage(efficiency=0.9, min_soc=1, start_soc=1)
    result = solve({"grid": grid("price", sell_price=-1), "battery": full}, twice(price=hours(0.1, h3=-0.1)))
    assert (result.cost, result.table["battery"].abs().max()) == (0, 0)


def test_pv_is_curtailed_at_a_negative_price_and_exported_at_zero(solve):
    result = solve({"grid": grid(sell_price="sell"), "pv": renewable(5)}, twice(sell=hours(-0.05, h0=0)))
    assert result.table["pv.curtailed"].tolist() == [0] + [5] * 23
    assert result.cost == 0


def test_a_grid_does_not_trade_with_itself(solve):
    result = solve({"grid": grid(0.10, sell_price=0.15)})
    assert (result.cost, result.table["grid"].abs().max()) == (0, 0)


def test_a_peak_that_is_already_paid_is_not_shaved(tmp_path):
    devices = {"grid": grid(peak_price=10), "load": load("load"), "battery": storage(efficiency=0.9)}
    case, demand = make_case(tmp_path, devices, twice(load=0)), hours(2, h18=7)
    paid = plan_from(case, {"grid": GridState(202501, 8)}, load=demand)
    assert (paid.table["battery"].abs().max(), paid.cost) == (0, pytest.approx(0.2 * 53))
    assert plan_from(case, {}, load=demand).table["grid"].max() < 2.5


def test_time_owed_carries_over(tmp_path):
    case = make_case(tmp_path, {"grid": grid(0.1), "load": load(9), "unit": generator(min_power=5, min_up="4h")})
    assert plan_from(case, {"unit": GeneratorState(True, 5, 1)}).table["unit"].tolist() == [5] * 3 + [0] * 21


def test_a_shortfall_names_the_time_the_limit_and_the_amount(solve):
    with pytest.raises(
        InfeasibleError,
        match=r"2.0 kW short at 2025-01-15 18:00\+00:00 \(load 12.0, import limit 10.0\); raise grid.max_import",
    ):
        solve({"grid": grid(max_import=10), "load": load("load")}, twice(load=hours(5, h18=12, h20=15)))


def test_the_named_time_is_the_first_that_the_battery_cannot_save(solve):
    devices = {"grid": grid(max_import=10), "load": load("load"), "battery": storage(3)}
    with pytest.raises(InfeasibleError, match="1.0 kW short at 2025-01-15 19:00"):
        solve(devices, twice(load=hours(5, h18=12, h19=12)))


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ({"grid": grid(), "b": storage(100, 1, start_soc=0.1, end_soc=0.9)}, '"b" is 56 kWh short of its end_soc'),
        ({"grid": grid(max_export=1), "l": load(-3)}, "2.0 kW too much at 2025-01-15 00:00.*grid.max_export"),
        ({"l": load(3)}, r"3.0 kW short .* no grid"),
    ],
)
def test_other_causes_are_named(solve, devices, message):
    with pytest.raises(InfeasibleError, match=message):
        solve(devices)


def test_endless_profit_is_refused(solve):
    with pytest.raises(CaseError, match="give it a max_power"):
        solve({"grid": grid(0.5, sell_price=0.4), "unit": generator(None)})
    assert solve({"grid": grid(0.5), "unit": generator(None, min_power=1), "l": load(10)}).cost == pytest.approx(72)


@pytest.mark.parametrize(("max_import", "first_steps"), [(None, [0.144, 0.148, 0.15]), (0.2, [0.142, 0.144, 0.146])])
def test_a_store_below_its_floor_recovers_as_fast_as_it_can(solve, max_import, first_steps):
    devices = {"grid": grid("price", max_import=max_import), "b": storage(100, 0.4, min_soc=0.15, start_soc=0.14)}
    result = solve(devices, twice(price=hours(1, h12=0.01, h13=0.01, h14=0.01)))
    assert result.table["b.soc"].iloc[:3].tolist() == pytest.approx(first_steps)
    assert "outside min_soc" in result.warnings[0]


def test_a_time_limit_without_a_solution_is_an_error(solve):
    with pytest.raises(SolverError, match="solver.time_limit"):
        solve(*random_case(0), solver={"time_limit": 1e-9})


def test_a_time_limit_with_a_solution_gives_it_with_its_status_and_gap(solve, monkeypatch):
    import highspy

    class RunsOutAtTheFirstSolution(highspy.Highs):
        def run(self):
            self.setOptionValue("mip_max_improving_sols", 1)
            return super().run()

        def getModelStatus(self):
            status = super().getModelStatus()
            return highspy.HighsModelStatus.kTimeLimit if status == highspy.HighsModelStatus.kSolutionLimit else status

    monkeypatch.setattr(highspy, "Highs", RunsOutAtTheFirstSolution)
    result = solve(*random_case(2))
    assert (result.summary["status"], result.summary["violations"]) == ("time_limit", 0)
    assert result.cost * (1 - result.summary["gap"]) - 1e-2 <= cheapest(*random_case(2)) < result.cost


def test_earlier_solves_do_not_lengthen_a_searchs_time_limit(solve, monkeypatch):
    import highspy

    run, clocks = highspy.Highs.run, []

    def noting(highs):
        if any(map(int, highs.getLp().integrality_)):
            clocks.append(highs.getRunTime())
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", noting)
    solve(*random_case(2))
    assert set(clocks) == {0}


def test_an_answer_that_breaks_physics_does_not_pass_the_recheck(solve, monkeypatch):
    monkeypatch.setattr("optimization.formulation.model.Model.never_both", lambda *_: None)
    with pytest.raises(SolverError, match="recheck"):
        solve({"grid": grid(-0.1, sell_price=-1), "battery": storage(efficiency=0.9, min_soc=1, start_soc=1)})


def test_a_used_scheduler_answers_like_a_fresh_one(tmp_path):
    devices, series = random_case(3)
    devices["grid"]["max_import"] = "limit"
    case = make_case(tmp_path, devices, series.assign(limit=30))
    used = Scheduler(case, DeterministicSettings(), SolverSettings())
    first = plan_from(case, {}, used, limit=hours(30), **{name: series[name].to_numpy()[:24] for name in series})
    other = {name: column.to_numpy()[:24] for name, column in random_case(7)[1].items()} | {"limit": hours(9)}
    state = {"battery": StorageState(0.8), "unit": GeneratorState(True, 9, 1)}
    again = plan_from(case, state, used, **other)
    assert again.table.equals(plan_from(case, state, **other).table)
    assert again.cost != first.cost
