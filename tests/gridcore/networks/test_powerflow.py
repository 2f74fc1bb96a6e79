import numpy as np
import pandapower as pp
import pytest

from gridcore.cases.loader import load_case
from gridcore.networks import PowerFlow
from tests.helpers import grid, one_line


def by_pandapower(lines, base_kv, injection_kw):
    net = pp.create_empty_network()
    pp.create_buses(net, len(injection_kw), base_kv)
    pp.create_ext_grid(net, 0)
    for start, end, ohms in lines:
        pp.create_line_from_parameters(net, start, end, 1, ohms.real, ohms.imag, 0, 1)
    pp.create_sgens(net, net.bus.index[1:], injection_kw[1:].real / 1e3, injection_kw[1:].imag / 1e3)
    pp.runpp(net, tolerance_mva=1e-11, numba=False)
    return net


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_random_trees_match_pandapower(seed):
    random = np.random.default_rng(seed)
    lines = [(int(random.integers(bus)), bus, complex(*random.uniform(0.1, 1.5, 2))) for bus in range(1, 20)]
    lines = [(b, a, z) if random.random() < 0.3 else (a, b, z) for a, b, z in lines]
    drawn = {"base_kv": 10, "lines": [{"from": a, "to": b, "r": z.real, "x": z.imag} for a, b, z in lines]}
    injections = random.uniform(-400, 250, (3, 20)) + 1j * random.uniform(-150, 50, (3, 20))
    flow = PowerFlow(load_case({"devices": {"grid": grid(bus=0)}, "network": drawn}).network).solve(injections)
    for state, injection in enumerate(injections):
        net = by_pandapower(lines, 10, injection)
        expected = net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))
        assert np.abs(flow.voltage[state] - expected).max() < 1e-8
        assert flow.losses[state] == pytest.approx(1e3 * net.res_line.pl_mw.sum(), rel=1e-6)
        ends = [np.hypot(net.res_line[f"p_{end}_mw"], net.res_line[f"q_{end}_mvar"]) for end in ("from", "to")]
        assert flow.branch_power[state] == pytest.approx(1e3 * np.maximum(*ends).to_numpy(), rel=1e-6)


def test_the_bundled_feeders_schedule_matches_pandapower():
    import gridahead

    case = load_case("feeder14")
    schedule = gridahead.dispatch(case, day="2020-07-17", forecast="perfect").schedule
    network, row = case.network, schedule.table.iloc[60]
    injection = np.zeros(14, dtype=complex)
    for name, device in case.devices.items():
        injection[int(device.bus) - 1] += row[name] * complex(1, 0.328684 if device.type == "load" else 0)
    net = by_pandapower(zip(network.starts, network.ends, network.impedance * 1e5, strict=True), 10, injection)
    assert np.abs(schedule.voltages.iloc[60].to_numpy() - net.res_bus.vm_pu.to_numpy()).max() < 1e-6
    assert row["grid"] == pytest.approx(1e3 * net.res_ext_grid.p_mw[0], rel=1e-6)
    assert schedule.voltages.min(axis=None) == pytest.approx(0.95, abs=1e-5)


def test_a_state_past_collapse_fails_alone_and_one_close_to_it_is_solved():
    network = load_case({"devices": {"grid": grid(bus=1)}, "network": one_line(5)}).network
    flow = PowerFlow(network).solve(np.array([[0, -960], [0, -4990], [0, -5010]], dtype=complex))
    assert flow.converged.tolist() == [True, True, False]
    by_hand = [(1 + np.sqrt(1 - power / 5000)) / 2 for power in (960, 4990)]
    assert np.abs(flow.voltage[:2, 1]) == pytest.approx(by_hand, abs=1e-9)
    assert np.isnan(flow.voltage[2]).all()
