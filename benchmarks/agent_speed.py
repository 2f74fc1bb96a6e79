"""An agent's decision and the batched environment on `rts73`, against pandapower in the same run.

python benchmarks/agent_speed.py AGENT.ckpt [FORECASTER.ckpt ...]
"""

import datetime as dt
import importlib.util
import sys
import time
from collections.abc import Callable
from statistics import median

import numpy as np
import pandapower as pp
from pandapower.converter.pypower import from_ppc

import gridahead
from gridahead.inputs.checkpoints import match_models
from gridahead.training.episodes import Past
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.control.interface import InformationSet, Observation
from gridcore.devices import Generator, Load, Storage
from gridcore.io.bundled import bundled_folder
from gridcore.networks.formats.matlab import read_fields
from gridcore.simulation.simulator import Simulator
from rl.agents.controller import AgentController

DAY, BATCH = dt.date(2020, 11, 2), 256
STEPS = range(8, 96, 20)


def seconds(work: Callable[[], object], repeats: int) -> float:
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)


def peer_network(case: Case, row: dict[str, float]) -> pp.pandapowerNet:
    """Return the case at one step of a plan, with the running units and the renewables free to move."""
    fields = read_fields("rts73.m", (bundled_folder("data") / "rts73.m").read_text())
    padded = {key: np.pad(fields[key], ((0, 0), (0, extra))) for key, extra in (("bus", 0), ("gen", 11), ("branch", 2))}
    net = from_ppc({"version": "2", "baseMVA": fields["baseMVA"], **padded}, f_hz=60)
    for table in (net.gen, net.ext_grid):
        table[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = -1.0, 1.0, -999.0, 999.0
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    fixed, generators = {*case.devices_of(Load), *case.devices_of(Storage)}, case.devices_of(Generator)
    for name, device in case.devices.items():
        bus, power = int(str(device.bus)), row[name]
        if name in fixed:
            pp.create_load(net, bus, -power, -power * device.reactive_ratio)
            continue
        lowest, highest, cost = 0.0, power + row.get(Quantity.CURTAILED.of(name), 0), 0.0
        if name in generators:
            lowest, highest, cost = device.min_power, device.max_power, device.energy_cost.value
        if row.get(Quantity.ON.of(name), 1) and highest > 0:
            limits = {"min_p_mw": lowest, "max_p_mw": highest, "min_q_mvar": 0, "max_q_mvar": 0}
            pp.create_poly_cost(net, pp.create_sgen(net, bus, power, controllable=True, **limits), "sgen", cost)
    return net


def main(*checkpoints: str) -> None:
    case = gridahead.load_case("rts73")
    models, simulator = match_models(case, list(checkpoints)), Simulator(case)
    day = Past(case, DAY, 1, models).days([DAY])[0]
    agent, state = AgentController(case, models.agent), day.start
    decisions, flows, optima = [], [], []
    for step in range(len(day.plan)):
        if step in STEPS:
            plan = day.plan[step:]
            information = InformationSet.certain(plan.conditions[:16])
            seen = Observation(state, plan, lambda _, known=information: known)
            net = peer_network(case, {name: column[0] for name, column in plan.columns.items()})
            decisions.append(seconds(lambda seen=seen: agent.decide(seen), 50))
            flows.append(seconds(lambda net=net: pp.runpp(net), 10))
            optima.append(seconds(lambda net=net: pp.runopp(net, init="pf"), 1))
        state = simulator.step(state, day.plan.conditions, step, simulator.setpoints(day.plan.columns, step)).state
    decision, flow, optimum = map(median, (decisions, flows, optima))
    print(f"decision {1e3 * decision:.2f} ms, AC optimal power flow {1e3 * optimum:.0f} ms: {decision / optimum:.2%}")

    others = [path for path in checkpoints if not match_models(case, [path]).agent]
    for share in (0.0, 0.5):
        env = gridahead.environment(case, day=DAY, days=7, checkpoints=others, batch=BATCH, outages=share)
        env.reset()
        actions = np.random.default_rng(0).normal(0, 0.05, (BATCH, *env.action_space.shape))
        rate = BATCH * 96 / seconds(lambda env=env, actions=actions: [env.step(actions) for _ in range(96)], 1)
        print(f"environment with outages on {share:.0%} of days: {rate:,.0f} states/s, {rate * flow:.0f} times runpp")
    print(f"runpp: {1e3 * flow:.1f} ms, {'with' if importlib.util.find_spec('numba') else 'without'} numba")


if __name__ == "__main__":
    main(*sys.argv[1:])
