import itertools
import json

import numpy as np
import pandapower
import pandapower.networks
import pytest

import gridahead
from gridahead.studies.runs import actual_day
from gridcore.devices.state import SetPoint
from gridcore.errors import CaseError
from gridcore.io.bundled import named_file
from gridcore.io.yaml_file import read_yaml
from gridcore.networks.ptdf import DcFactors
from gridcore.simulation.simulator import Simulator
from optimization.solvers.conic import SolverSettings
from optimization.switching.atc import CascadeSettings, cascade
from optimization.switching.transmission import Areas, SwitchingProblem
from tests.helpers import DAY, generator, grid, load, plan, plant, renewable, storage, twice, weather

EXACT = SolverSettings(gap=1e-8)
PAPER = read_yaml(named_file("study", "atc-transmission-switching"))["paper"]


def test_the_33_bus_feeder_reaches_its_known_optimum():
    case = plant({"grid": grid(), "switches": {"type": "switches"}}, step="24h", network="bundled:case33bw.m")
    result = plan(case)
    # Branches 7, 9, 14, 32 and 37 of the file.
    assert result.summary["open_switches"][0]["open"] == ["7-8", "9-10", "14-15", "32-33", "25-29"]
    assert result.traffic.flows.losses[0] == pytest.approx(139.55, abs=0.01)
    assert result.schedule.voltages.min(axis=None) == pytest.approx(0.9378, abs=1e-4)
    assert result.summary["status"] == "heuristic"
    net = pandapower.networks.case33bw()
    net.line["in_service"] = ~net.line.index.isin([6, 8, 13, 31, 36])
    pandapower.runpp(net, numba=False)
    assert result.schedule.voltages.iloc[0].tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-7)
    simulator = Simulator(case)
    assert simulator.step(simulator.initial_state(), result.expected, 0, {}).row["grid"] == pytest.approx(
        3715 + 202.68, abs=0.01
    )


LINKS = [("s", "a"), ("a", "b"), ("t", "c"), ("c", "d"), ("b", "d"), ("a", "c")]


def two_substations(series, more=None, ties=2, step="6h", **switches):
    lines = [
        {"from": a, "to": b, "r": 1 + number / 2, "x": 1, "open": number >= 6 - ties}
        for number, (a, b) in enumerate(LINKS)
    ]
    devices = {"grid": grid(), "switches": {"type": "switches", **switches}} | {
        bus: load(bus, bus=bus) for bus in "abcd"
    }
    return plant(
        devices | (more or {}), series, step=step, network={"base_kv": 10, "substations": ["s", "t"], "lines": lines}
    )


def random_loads(seed):
    return twice(**{bus: np.random.default_rng([seed, ord(bus)]).uniform(-300, 900, 4).repeat(6) for bus in "abcd"})


@pytest.mark.parametrize("seed", range(2))
def test_it_is_the_best_sequence_of_all_trees_within_each_budget(seed):
    series, losses = random_loads(seed), {}
    for opened in itertools.combinations(range(6), 2):
        lines = [
            {"from": a.replace("t", "s"), "to": b, "r": 1 + n / 2, "x": 1}
            for n, (a, b) in enumerate(LINKS)
            if n not in opened
        ]
        try:
            fixed = plant(
                {"grid": grid(bus="s")} | {bus: load(bus, bus=bus) for bus in "abcd"},
                series,
                step="6h",
                network={"base_kv": 10, "lines": lines},
            )
        except CaseError:
            continue
        powers = -series.loc[DAY].iloc[::6].to_numpy()
        losses[opened] = fixed.injections.flow(np.column_stack([np.zeros(4), powers])).losses
    for budget in (0, 1, 2, None):
        allowed = (
            trees
            for trees in itertools.product(losses, repeat=4)
            if budget is None
            or max(
                sum((line in a) != (line in b) for a, b in itertools.pairwise([(4, 5), *trees])) for line in range(6)
            )
            <= budget
        )
        best = min(sum(losses[tree][step] for step, tree in enumerate(trees)) for trees in allowed)
        result = plan(two_substations(series, max_moves=budget))
        assert result.traffic.flows.losses.sum() == pytest.approx(best)
        assert result.summary["status"] == "optimal"


def test_no_island_is_left_to_its_pv_and_a_wrong_order_is_not_carried_out():
    case = two_substations(twice(a=500, b=500, c=0, d=0), {"pv": renewable(1000, bus="b")})
    closed = plan(case).traffic.flows.closed
    assert all(case.switching.is_tree(tuple(np.flatnonzero(~row))) for row in closed)
    simulator = Simulator(case)
    step = simulator.step(
        simulator.initial_state(), actual_day(case, DAY), 0, {"switches": SetPoint(opened=(1, 0, 1, 0, 0, 0))}
    )
    assert step.state["switches"].opened == (0, 0, 0, 0, 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["deterministic", "stochastic"])
def test_switches_work_with_a_store_in_a_backtest_and_from_a_state_file(controller, tmp_path):
    series = weather(12).assign(a=100, c=50).eval("b = 40 * load").eval("d = 500 - 40 * pv")
    case = two_substations(series, {"battery": storage(500, 200, 0.95, bus="d")}, step="3h", max_moves=2)
    options = {"name": controller, "count": 20, "keep": 2, "intraday_keep": 2}
    run = gridahead.backtest(case, day="2025-01-10", days=2, controller=options).operations[controller].happened
    moves = run.table[case.switch_columns].diff().abs().groupby(run.table.index.date).sum()
    assert (0 < moves.max(axis=None) <= 2, run.violations, run.warnings) == (True, (), ())
    state = tmp_path / "state.json"
    planned = gridahead.dispatch(case, day="2025-01-10", state=state)
    gridahead.dispatch(case, now="2025-01-10T15:00", state=state)
    assert (
        json.loads(state.read_text())["devices"]["switches"]["opened"]
        == planned.table[case.switch_columns].iloc[4].tolist()
    )


def test_a_file_with_three_substations_is_proven():
    network = {"file": "bundled:case16ci.m", "min_voltage": 0.9, "max_voltage": 1.1}
    result = plan(plant({"grid": grid(), "switches": {"type": "switches"}}, step="24h", network=network))
    assert len(result.case.switching.all_trees(1000)) == 190
    assert (result.summary["open_switches"][0]["open"], result.summary["status"]) == (
        ["8-10", "9-11", "7-16"],
        "optimal",
    )


def test_a_loop_without_a_switch_is_refused_by_name():
    with pytest.raises(CaseError, match='cannot be made radial: .*"a-c".* form a loop'):
        two_substations(random_loads(0), ties=0, lines=["b-d"])


def switching_problem(case, areas=1, **keys):
    return SwitchingProblem(case, actual_day(case, DAY), Areas.of(case.network, areas), **keys)


def test_the_triangle():
    lines = [
        {"from": a, "to": b, "x": 1, "max_power": 60 if (a, b) == (1, 3) else None} for a, b in ((1, 2), (2, 3), (1, 3))
    ]
    devices = {"cheap": generator(500, 10, bus=1), "dear": generator(500, 50, bus=3), "town": load(150, bus=3)}
    problem = switching_problem(
        plant(devices, power_unit="MW", network={"base_kv": 100, "slack_bus": 1, "lines": lines})
    )
    assert [problem.central(count, EXACT).cost for count in (0, 1, 3)] == pytest.approx([3900, 1500, 1500])
    assert problem.central(3, EXACT).is_open.tolist() == [False, False, True]


def test_case5_and_an_independent_flow_on_its_topology():
    case = plant({}, power_unit="MW", network="bundled:case5.m")
    found = [switching_problem(case).central(count, EXACT) for count in (0, 1, 2)]
    assert [dispatch.cost for dispatch in found] == pytest.approx([17479.90, 14920.07, 14810.00], abs=0.01)
    assert np.array(case.network.branches)[found[1].is_open].tolist() == ["4-5"]
    closed, powers = ~found[2].is_open, np.array([list(found[2].powers.values())])
    assert DcFactors(case.network.of_branches(closed), case.injections.to_buses).flows(powers)[0] == pytest.approx(
        found[2].flows[closed], abs=1e-4
    )
    assert switching_problem(case, max_angle=np.pi).central(1, EXACT).cost == pytest.approx(found[1].cost)


def papers_case(share):
    devices = PAPER["case"]["devices"]
    most = {
        name: keys["power"]["scale"] * (148.3 if "wind" in name else 25.9)
        for name, keys in devices.items()
        if keys["type"] == "renewable"
    }
    changed = {name: devices[name] | {"power": share * round(power)} for name, power in most.items()}
    return gridahead.load_case(PAPER["case"] | {"series": None, "devices": devices | changed})


@pytest.mark.slow
def test_the_papers_case_centrally_and_by_areas():
    calm, windy = (switching_problem(papers_case(share), PAPER["areas"]) for share in (0, 1))
    assert [problem.central(count, EXACT).cost for problem in (calm, windy) for count in (0, 1)] == pytest.approx(
        [1711.173, 1693.233, 819.202, 819.202], abs=1e-3
    )
    found = cascade(calm, "atc", 1, CascadeSettings(growth=1.3, tolerance=0.01), EXACT)
    assert found.converged
    assert 1693.23 <= calm.central(1, EXACT, found.is_open).cost < 1750


@pytest.mark.parametrize("method", ["atc", "alr", "app"])
def test_with_lines_fixed_areas_reach_the_central_cost_and_the_nodal_prices(method):
    def case(extra):
        return plant({"extra": load(extra, bus=2)}, power_unit="MW", network="bundled:case5.m")

    problem = switching_problem(case(0), {"west": ["1", "4", "5"], "east": ["2", "3"]})
    found = cascade(problem, method, 0, CascadeSettings(growth=1, tolerance=1e-6, max_rounds=3000), EXACT)
    assert (found.converged, found.cost) == (True, pytest.approx(17479.90, abs=0.1))
    at_bus_2 = switching_problem(case(1)).central(0, EXACT).cost - problem.central(0, EXACT).cost
    assert np.abs(found.prices).tolist() == pytest.approx([at_bus_2, 30], abs=0.01)


def test_an_area_that_is_cut_off_is_refused_by_name():
    with pytest.raises(CaseError, match='area "east" is cut off.*"5"'):
        switching_problem(plant({}, network="bundled:case5.m"), {"west": ["1", "4"], "east": ["2", "3", "5"]})


@pytest.mark.slow
def test_the_two_studies():
    study = gridahead.study(
        "feeder-reconfiguration",
        size="tiny",
        case={
            "step": "1h",
            "power_unit": "MW",
            "network": {"file": "bundled:case16ci.m", "min_voltage": 0.9, "max_voltage": 1.1, "max_power": 20},
        },
    )
    assert (study.rows["losses"].is_monotonic_decreasing, study.rows["plan"].iloc[-1]) == (True, "proven")
    assert "<h2>Network</h2>" in study.files()["report.html"]
    rows = gridahead.study("atc-transmission-switching", size="tiny").rows
    assert rows.loc["switching", "cost"] <= rows.loc[["all closed", "atc"], "cost"].min() + 1e-6
