"""gridahead beside its peers on the same work. Each comparison fails unless the answers agree. Times are CPU times.

pip install lightsim2grid==1.3.2 numba pypsa==1.2.4
python benchmarks/peers.py [rolling commitment year flow growth]
"""

import datetime as dt
import logging
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from unittest import mock

import growth
import highspy
import numpy as np
import pandapower as pp
import pandapower.networks

import gridahead
from gridahead.operation.rolling import operate
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import InformationSet
from gridcore.devices import Generator, Grid, Load, Renewable, Storage
from gridcore.networks.powerflow import PowerFlow
from gridcore.simulation.simulator import Simulator
from optimization.schedulers.deterministic import DeterministicSettings, Scheduler
from optimization.solvers import conic

# `make install` brings neither PyPSA nor lightsim2grid, so the functions that need them import them.
if TYPE_CHECKING:
    import pypsa

T = TypeVar("T")
DAY, WINDOW, GAP = dt.date(2020, 11, 2), 16, 0.01


def timed(work: Callable[[], T]) -> tuple[T, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def agree(ours: Any, theirs: Any, tolerance: float) -> None:
    if not (difference := np.abs(ours - theirs).max() / np.abs(theirs).max()) <= tolerance:
        raise SystemExit(f"the answers differ by {difference:.2g}")


def known_day(case: Case, day: dt.date) -> tuple[ScenarioProvider, Conditions]:
    provider = ScenarioProvider(timeline := Timeline(case, day, 1), "perfect")
    return provider, provider.expected(timeline.first, timeline.first, timeline.stop)


def in_pypsa(case: Case, day: Conditions) -> "pypsa.Network":
    """Return a day on one bus. A store's charge is counted from its `min_soc`."""
    import pypsa

    network, step_h = pypsa.Network(), case.step_h
    network.set_snapshots(day.times.tz_localize(None))
    network.snapshot_weightings.loc[:] = step_h
    network.add("Bus", "bus")
    loads, renewables, grids, stores, generators = map(case.devices_of, (Load, Renewable, Grid, Storage, Generator))
    # One pass in the case's order, since the order of the variables sways the solver's time.
    for name, device in case.devices.items():
        values, keys = day.values[name], {}
        if name in loads:
            network.add("Load", name, bus="bus", p_set=values["power"])
        elif name in renewables:
            network.add("Generator", name, bus="bus", p_nom=1, p_max_pu=values["power"])
        elif name in grids:
            most_export, most_import = (np.max(bound) for bound in device.power_bounds(values, step_h))
            network.add("Generator", name, bus="bus", p_nom=most_import, marginal_cost=values["buy_price"])
            keys = {"p_min_pu": -1, "p_max_pu": 0, "marginal_cost": values["sell_price"]}
            network.add("Generator", "export", bus="bus", p_nom=most_export, **keys)
        elif name in stores:
            keys = {"efficiency_store": device.charge_efficiency, "efficiency_dispatch": device.discharge_efficiency}
            keys["max_hours"] = (device.max_soc - device.min_soc) * device.capacity / device.max_power
            keys["state_of_charge_initial"] = (device.start_soc - device.min_soc) * device.capacity
            network.add("StorageUnit", name, bus="bus", p_nom=device.max_power, marginal_cost=device.wear_cost, **keys)
        elif name in generators:
            if device.needs_commitment:
                keys = {"committable": True, "p_min_pu": device.min_power / device.max_power, "up_time_before": 0}
                keys |= {"start_up_cost": device.start_cost, "down_time_before": 10_000}
                keys |= {"min_up_time": device.steps_owed(True, 0, step_h)}
                keys |= {"min_down_time": device.steps_owed(False, 0, step_h)}
            if (ramp := device.ramp_per_hour * step_h / device.max_power) < 1:
                keys |= dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), ramp) | {"p_init": 0}
                switching = device.switching_power(step_h) / device.max_power
                keys |= dict.fromkeys(("ramp_limit_start_up", "ramp_limit_shut_down"), switching)
            cost = values["energy_cost"][0]
            network.add("Generator", name, bus="bus", p_nom=device.max_power, marginal_cost=cost, **keys)
    return network


def pypsa_options(case: Case, socs: Callable[[str, int], float]) -> dict[str, Any]:
    """Return its options, with each store held at `socs(name, step)` in the last step that is solved."""

    def hold(network: "pypsa.Network", snapshots: Any) -> None:
        for name in network.storage_units.index:
            store, last = case.devices[name], snapshots[-1]
            wanted = (socs(name, network.snapshots.get_loc(last)) - store.min_soc) * store.capacity
            network.model.add_constraints(network.model["StorageUnit-state_of_charge"].loc[last, name] >= wanted)

    options = {"output_flag": False, "mip_rel_gap": GAP}
    # The direct interface is its fastest: it writes no file for the solver.
    return {"extra_functionality": hold, "solver_name": "highs", "solver_options": options, "io_api": "direct"}


def rolling() -> None:
    """A day of `site` with a perfect forecast: each step solves the next 16, to end at the plan's charge."""
    case = gridahead.load_case("site")
    provider, day = known_day(case, DAY)
    scheduler = Scheduler(case, DeterministicSettings(), conic.SolverSettings())
    run, first = timed(lambda: operate(provider, day, scheduler, scheduler))
    later = timed(lambda: operate(provider, day, scheduler, scheduler))[1]
    network, planned = in_pypsa(case, day), run.plans[DAY].schedule.table
    options = pypsa_options(case, lambda name, step: planned[Quantity.SOC.of(name)].iloc[step] - 1e-9)
    roll = network.optimize.optimize_with_rolling_horizon
    peer = timed(lambda: roll(horizon=WINDOW, overlap=WINDOW - 1, **options))[1]
    agree(run.cost, network.statistics.opex().sum(), 1e-4)
    ours, theirs = (1e3 * seconds / len(day) for seconds in (later, peer))
    print(f"rolling step: {ours:.2f} ms against PyPSA's {theirs:.0f} ms, {peer / later:.0f} times as fast")
    print(f"  on the first day, which compiles the programs: {peer / first:.0f} times")


def commitment() -> None:
    """`rts73` on one bus, where the two solve the same program. On its network, ours adds AC losses and limits."""
    devices = {name: {"bus": None} for name in gridahead.load_case("rts73").devices}
    case, totals = gridahead.load_case({"base": "rts73", "network": None, "devices": devices}), np.zeros(2)
    for date in (dt.date(2020, 7, 26), DAY, dt.date(2020, 12, 15)):
        day = known_day(case, date)[1]
        scheduler = Scheduler(case, DeterministicSettings(), conic.SolverSettings(gap=GAP, time_limit=1000))
        state, network = Simulator(case).initial_state(), in_pypsa(case, day)
        plan, ours = timed(lambda: scheduler.plan(InformationSet.certain(day), state, strict=True))  # noqa: B023
        options = pypsa_options(case, lambda name, _: case.devices[name].day_end_soc)
        theirs = timed(lambda: network.optimize(**options))[1]  # noqa: B023
        agree(plan.cost, network.objective, GAP)
        totals += ours, theirs
        print(f"  {date}: {plan.cost:,.0f} in {ours:.1f} s, against {network.objective:,.0f} in {theirs:.1f} s")
    print(f"unit commitment: {totals[1] / totals[0]:.1f} times as fast as PyPSA")


def year() -> None:
    """The backtest of `site`, and then its programs alone, with no work but handing each to HiGHS."""
    programs, objectives, load, run = [], [], conic._load, conic._run

    def loading(highs: highspy.Highs, *arguments: Any) -> highspy.Highs:
        programs.append(arguments)
        return load(highs, *arguments)

    def running(*arguments: Any, **keys: Any) -> conic.Answer:
        objectives.append(np.inf)  # stays if there is no answer
        objectives[-1] = (answer := run(*arguments, **keys)).objective
        return answer

    with mock.patch.object(conic, "_load", loading), mock.patch.object(conic, "_run", running):
        ours = timed(lambda: gridahead.backtest("site", day="2020-01-03", days=364, controllers=growth.RUNS))[1]
    highs, theirs, found = highspy.Highs(), 0.0, []
    highs.silent()
    for form, binaries, _ in programs:
        (rows, columns), matrix = form.matrix.shape, form.matrix
        lower, upper, kinds = np.full(columns, -np.inf), np.full(columns, np.inf), np.zeros(columns, dtype=np.int32)
        if binaries is not None:
            lower[binaries], upper[binaries], kinds[binaries] = 0, 1, 1
        bounds = lower, upper, np.where(np.arange(rows) < form.equalities, form.bound, -np.inf), form.bound
        entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        started = time.process_time()
        highs.passModel(columns, rows, matrix.nnz, 1, 1, 0.0, form.cost, *bounds, *entries, kinds)
        highs.run()
        highs.getSolution().col_value  # noqa: B018
        theirs += time.process_time() - started
        found.append(highs.getObjectiveValue())
    is_solved = np.isfinite(objectives)
    agree(np.array(objectives)[is_solved], np.array(found)[is_solved], 1e-3)
    print(
        f"a year: {len(programs):,} programs in {ours:.0f} s, {ours / theirs:.1f} times the bare loop's {theirs:.0f} s"
    )


def flow(states: int = 2000) -> None:
    """118 buses, with each load and generator moved by up to a fifth at random. All solve to 1e-8."""
    from lightsim2grid.algorithm import AlgorithmType
    from lightsim2grid.network import init_from_pandapower
    from lightsim2grid.timeSerie import TimeSeriesCPP

    net, random = pandapower.networks.case118(), np.random.default_rng(0)
    loads, made = (random.uniform(0.8, 1.2, (states, len(table))) for table in (net.load, net.gen))
    active, reactive = loads * net.load.p_mw.to_numpy(), loads * net.load.q_mvar.to_numpy()
    made *= net.gen.p_mw.to_numpy()
    with tempfile.TemporaryDirectory() as folder:
        pp.to_json(net, path := str(Path(folder) / "net.json"))
        keys = {"power_unit": "MW", "step": "1h", "devices": {"grid": {"type": "grid", "buy_price": 1}}}
        network = gridahead.load_case(keys | {"network": {"file": path}}).network
    places = np.array([network.bus_numbers[str(bus)] for bus in net.bus.index])
    injection = made @ network.incidence(places[net.gen.bus]) - (active + 1j * reactive) @ network.incidence(
        places[net.load.bus]
    )
    solver = PowerFlow(network)
    found, ours = min(
        (timed(lambda: solver.solve(injection, tolerance=1e-8)) for _ in range(5)), key=lambda timing: timing[1]
    )
    sizes = np.abs(found.voltage[:, places])

    pp.runpp(net)
    grid, start = init_from_pandapower(net, pp_orig_file="pandapower_v3"), net._ppc["internal"]["V"]
    units, batches = np.pad(made, ((0, 0), (0, len(grid.get_generators()) - made.shape[1]))), {}
    for algorithm in ("NR_KLU", "NRSing_KLU", "FDPF_XB_KLU", "FDPF_BX_KLU"):
        series = TimeSeriesCPP(grid)
        series.change_algorithm(getattr(AlgorithmType, algorithm))
        solve = partial(series.compute_Vs, units, np.zeros((states, 0)), active, reactive, start, 50, 1e-8)
        if solve() != 1:
            print(f"  lightsim2grid's {algorithm} does not converge")
            continue
        batches[algorithm] = min(timed(solve)[1] for _ in range(5))
        agree(sizes, np.abs(series.get_voltages()[:, : len(places)]), 1e-6)

    single = []
    for state in range(100):
        net.load["p_mw"], net.load["q_mvar"], net.gen["p_mw"] = active[state], reactive[state], made[state]
        single.append(timed(lambda: pp.runpp(net))[1])
        agree(sizes[state], net.res_bus.vm_pu.to_numpy(), 1e-6)
    per_state = ours / states
    print(
        f"power flow: {1e6 * per_state:.0f} µs a state, {np.median(single) / per_state:.0f} times as fast as pandapower"
    )
    for algorithm, seconds in batches.items():
        print(f"  {seconds / ours:.2f} times as fast as lightsim2grid's batch with {algorithm}")


def main() -> None:
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    works = {work.__name__: work for work in (rolling, commitment, year, flow)} | {"growth": growth.main}
    for name in sys.argv[1:] or works:
        works[name]()
        sys.stdout.flush()


if __name__ == "__main__":
    main()
