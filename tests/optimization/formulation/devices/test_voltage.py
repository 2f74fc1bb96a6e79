import json
from itertools import product

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from gridahead import backtest, dispatch, load_case, train
from gridcore.devices.state import SetPoint
from gridcore.errors import CaseError, InfeasibleError
from gridcore.simulation.simulator import Simulator
from optimization.solvers.rounding import DiscreteSteps
from tests.helpers import DAY, grid, hours, load, make_case, one_line, renewable, storage, twice, weather

LIMITS = {"min_voltage": 0.95, "max_voltage": 1.05}
MESH = {"base_kv": 10, "lines": [{"from": a, "to": b, "r": 7.5, "x": 7.5} for a, b in ((1, 2), (1, 3), (3, 2))]}


def tap(**keys):
    return {"type": "tap_changer", "bus": 1, **keys}


def capacitor(**keys):
    return {"type": "capacitor", "bus": 2, "steps": 3, "step_power": 200, **keys}


def test_the_bare_feeder_has_its_published_losses():
    case = load_case({"network": "bundled:case33bw.m", "devices": {"grid": grid()}})
    result = dispatch(case, day=DAY)
    assert result.table["grid"].iloc[0] - 3715 == pytest.approx(202.68, abs=0.01)
    assert result.schedule.voltages.min(axis=None) == pytest.approx(0.9131, abs=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_a_day_of_feeder33_agrees_with_pandapower_and_keeps_its_limits():
    result = dispatch("feeder33", day="2020-07-26", forecast="perfect")
    table, devices = result.table, result.case.devices
    for name in ("capacitor6", "capacitor26"):
        assert 0 < np.abs(np.diff(table[f"{name}.step"], prepend=0)).sum() <= 5
    assert np.hypot(table["pv29"], table["pv29.reactive"]).max() <= 1000.001
    row, net = table.iloc[14], pandapower.networks.case33bw()
    net.load["scaling"], net.ext_grid["vm_pu"] = -row["load2"] / 100, 1 + row["tap.step"] / 100
    for name in ("pv19", "pv29", "battery22", "battery27", "capacitor6", "capacitor26"):
        pp.create_sgen(net, int(devices[name].bus) - 1, row[name] / 1e3, row.get(f"{name}.reactive", 0) / 1e3)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert result.schedule.voltages.iloc[14].to_numpy() == pytest.approx(net.res_bus["vm_pu"].to_numpy(), abs=1e-7)
    assert row["grid"] == pytest.approx(1e3 * net.res_ext_grid["p_mw"].iloc[0], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("network", [one_line(5, 5), MESH], ids=["feeder", "mesh"])
@pytest.mark.parametrize(
    "helper", [tap(), capacitor(), renewable(0, bus=2, max_apparent_power=500), storage(bus=2, max_apparent_power=500)]
)
def test_each_device_cures_a_low_voltage(tmp_path, network, helper):
    devices = {"grid": grid(bus=1), "load": load(1100, bus=2)}
    with pytest.raises(InfeasibleError, match="min_voltage"):
        dispatch(make_case(tmp_path, devices, network=network | LIMITS, step="6h"), day=DAY)
    case = make_case(tmp_path, devices | {"helper": helper}, network=network | LIMITS, step="6h")
    rows = backtest(case, day=DAY, days=1, controllers=["deterministic", "plan", "rule"]).rows
    assert rows["violations"].drop("rule" if helper["type"] == "storage" else []).max() == 0


@pytest.mark.parametrize("moves", [1, 3, 4])
def test_steps_are_as_good_as_enumeration(tmp_path, moves):
    devices = {"grid": grid(1, bus=1), "load": load("load", bus=2, power_factor=0.8)}
    devices |= {"bank": capacitor(max_moves=moves, move_cost=1)}
    case = make_case(
        tmp_path, devices, twice(load=np.repeat([100, 800, 50, 500], 6)), network=one_line(5, 5), step="6h"
    )
    result, simulator = dispatch(case, day=DAY, solver={"gap": 1e-6}), Simulator(case)
    costs = [
        simulator.replay(
            simulator.initial_state(), result.expected, [{"bank": SetPoint(step=position)} for position in steps]
        ).cost
        for steps in product(range(4), repeat=4)
        if np.abs(np.diff(steps, prepend=0)).sum() <= moves
    ]
    assert result.cost == pytest.approx(min(costs), rel=2e-6)


def test_an_inverter_gives_what_its_active_power_leaves(tmp_path):
    devices = {"grid": grid(bus=1), "load": load(1000, bus=2, power_factor=0.7)}
    devices["pv"] = renewable("pv", bus=2, max_apparent_power=100)
    case = make_case(tmp_path, devices, twice(pv=hours(0, h9=60, h12=130)), network=one_line(0.5))
    table = dispatch(case, day=DAY).table
    assert table["pv.reactive"].iloc[[0, 9]].tolist() == pytest.approx([100, 80], abs=0.1)
    assert table[["pv", "pv.curtailed"]].iloc[12].tolist() == pytest.approx([100, 30], abs=0.1)


def test_a_rating_limits_active_power_on_one_bus(tmp_path):
    case = make_case(tmp_path, {"grid": grid(sell_price=0.1), "pv": renewable(13, max_apparent_power=10)})
    assert dispatch(case, day=DAY).cost == pytest.approx(-24)


def test_the_simulator_counts_moves_by_the_day(tmp_path):
    case = make_case(tmp_path, {"grid": grid(bus=1), "tap": tap(max_moves=3)}, network=one_line(1), step="8h")
    simulator, wanted = Simulator(case), [2, -2, 5, 5, None, -9]
    conditions = case.fixed_conditions(case.day_steps(np.datetime64(DAY).item(), 2))
    done = simulator.replay(
        simulator.initial_state(), conditions, [{"tap": SetPoint(step=position)} for position in wanted]
    )
    assert done.table["tap.step"].tolist() == [2, 1, 1, 4, 4, 4]
    assert done.voltages["2"].tolist() == pytest.approx([1.02, 1.01, 1.01, 1.04, 1.04, 1.04])


def test_moves_are_carried_in_the_state_file(tmp_path):
    devices = {"grid": grid(bus=1), "load": load(500, bus=2), "tap": tap(max_moves=3)}
    case, path = make_case(tmp_path, devices, network=one_line(5)), tmp_path / "state.json"
    for hour in ("06", "08"):
        result = dispatch(case, now=f"{DAY}T{hour}:00", state=path, controller="deterministic")
    assert json.loads(path.read_text())["devices"]["tap"] == {"step": 3, "moves": 3}
    assert result.table["tap.step"].tolist() == [3] * 4


@pytest.mark.parametrize(
    ("moves", "side", "heights"), [(9, 0, [0, 2, 0, 3]), (3, 0, [0, 1, 1, 3]), (9, 1, [1, 2, 1, 3])]
)
def test_rounding_keeps_to_the_moves(moves, side, heights):
    relaxed = (np.array([0.1, 1.9, 0.1, 3]) - np.arange(3)[:, None]).clip(0, 1)
    assert DiscreteSteps(np.arange(12).reshape(3, 4), 0, moves).positions(relaxed.ravel(), side).tolist() == heights


@pytest.mark.parametrize(
    ("device", "network", "message"),
    [
        (tap(), None, '"it" can only act on voltages'),
        (tap(bus=2), one_line(1), 'bus must be "1"'),
        (tap(step_voltage=1.25), one_line(1), "step_voltage is a share"),
        (tap(start_step=9), one_line(1), "start_step 9 is not between -5 and 5"),
        (capacitor(max_moves=1.5), one_line(1), "max_moves"),
    ],
)
def test_mistakes_are_named(tmp_path, device, network, message):
    with pytest.raises(CaseError, match=message):
        make_case(tmp_path, {"grid": grid(bus=1), "it": device}, network=network)


def test_an_agent_refuses_what_it_cannot_steer(tmp_path):
    devices = {"grid": grid(bus=1), "pv": renewable("pv", bus=2), "tap": tap()}
    with pytest.raises(CaseError, match='cannot steer "tap"'):
        train(case=make_case(tmp_path, devices, weather(), network=one_line(1)), model="ppo")
