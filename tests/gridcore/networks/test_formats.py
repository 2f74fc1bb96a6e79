import json
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import gridahead
from gridcore.errors import CaseError, InfeasibleError
from tests.helpers import DAY, generator, grid, hours, load, renewable, storage, twice


@pytest.fixture(autouse=True)
def without_pandapowers_advice():
    with warnings.catch_warnings(action="ignore"):
        yield


def case_of(folder, net, devices=None, series=None, **network):
    pp.to_json(net, str(folder / "net.json"))
    keys = {"power_unit": "MW", "step": "1h", "network": {"file": str(folder / "net.json"), **network}}
    return gridahead.load_case(keys | {"devices": {"grid": grid(30)} | (devices or {})}, series)


def with_taps():
    net = pn.example_simple()
    net.trafo.loc[0, ["tap_pos", "tap_side", "tap_step_degree", "parallel"]] = 3, "lv", 20, 2
    pp.create_ward(net, 4, 0.1, 0.05, 0.2, -0.1)
    pp.create_load(net, 4, 0, 0.3)
    pp.create_load(net, 5, 0.2, -0.1)
    return net


def closed_ring():
    net = pn.create_cigre_network_mv(with_der="pv_wind")
    net.switch["closed"] = True
    return net


NETS = [
    with_taps,
    closed_ring,
    pn.create_cigre_network_mv,
    pn.create_cigre_network_lv,
    pn.case33bw,
    pn.case14,
    pn.case118,
]


@pytest.mark.slow
@pytest.mark.parametrize("build", NETS)
def test_an_imported_network_flows_as_in_pandapower(tmp_path, build):
    net = build()
    case = case_of(tmp_path, net)
    pp.runpp(net, tolerance_mva=1e-10, numba=False, calculate_voltage_angles=True)
    powers = [0.0]
    for name in list(case.devices)[1:]:
        table = name.rstrip("0123456789")
        power = case.devices[name].power.value if table == "ward" else net[f"res_{table}"].p_mw[int(name[len(table) :])]
        powers.append(-power if table in ("load", "ward") else power)
    flow = case.injections.flow(np.array([powers]))
    expected = net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree - net.ext_grid.va_degree[0]))
    found = flow.voltage[0, [case.network.bus_numbers[str(bus)] for bus in net.bus.index]]
    assert np.abs(found - expected).max() < 1e-7
    assert flow.losses[0] - sum(powers) == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("build", NETS)
def test_a_schedule_on_an_imported_network_balances_in_pandapower(tmp_path, build):
    net = build()
    net.trafo["df"] = net.line["df"] = 3.0
    bus = int(net.load.bus.iloc[-1])
    size = net.load.p_mw.sum() / 20
    devices = {"grid": grid("price", sell_price="price"), "store": storage(2 * size, size, 0.95, bus=bus)}
    series = twice(price=np.where(np.arange(24) < 12, 20, 60), shape=0.8 + 0.2 * np.sin(np.arange(24)))
    case = case_of(tmp_path, net, devices, series, load_profile="shape")
    schedule = gridahead.dispatch(case, day=DAY).schedule
    assert schedule.table["store"].max() > 0
    assert {fault.kind for violation in schedule.violations for fault in violation.faults} <= (
        set() if case.network.schedules_reactive else {"voltage"}
    )

    row = schedule.table.iloc[13]
    net.load["scaling"] *= np.where(net.load.p_mw == 0, 1, series["shape"].iloc[13])
    net.ward[["ps_mw", "qs_mvar"]] *= series["shape"].iloc[13]
    for table in ("gen", "sgen"):
        net[table]["p_mw"] = [row.get(f"{table}{index}", 0.0) for index in net[table].index]
    pp.create_sgen(net, bus, row["store"])
    pp.runpp(net, tolerance_mva=1e-10, numba=False, calculate_voltage_angles=True)
    assert row["grid"] == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-4)
    assert schedule.voltages.iloc[13][net.bus.index.astype(str)].to_numpy() == pytest.approx(
        net.res_bus.vm_pu.to_numpy(), abs=1e-6
    )


def test_an_overload_by_reactive_power_alone_is_reported_with_the_schedule(tmp_path):
    result = gridahead.dispatch(case_of(tmp_path, pn.case30()), day=DAY)
    assert result.flags == ("limit_broken",)
    assert 'line "line9" carries 32.' in result.warnings[-1]


def test_open_switches_decide_whether_a_network_is_radial(tmp_path):
    assert case_of(tmp_path, pn.create_cigre_network_mv()).network.is_radial
    assert not case_of(tmp_path, closed_ring()).network.is_radial


def test_what_cannot_be_modelled_is_named(tmp_path):
    net = pn.example_simple()
    pp.create_dcline(net, 4, 6, 1, 1, 0, 1, 1)
    pp.create_motor(net, 5, 0.1, 0.9)
    pp.create_ext_grid(net, 6)
    with pytest.raises(CaseError, match="3 elements.*ext_grid1.*motor0.*dcline0"):
        case_of(tmp_path, net)
    assert any('"motor0"' in note for note in case_of(tmp_path, net, ignore=["motor", "dcline0", "ext_grid1"]).notes)
    with pytest.raises(CaseError, match='did you mean "motor0"'):
        case_of(tmp_path, net, ignore="motor9")


def test_a_load_behind_an_open_switch_is_named(tmp_path):
    net = pn.case33bw()
    net.line.loc[16, "in_service"] = False
    with pytest.raises(CaseError, match='bus "17".*"load16" cannot be reached'):
        case_of(tmp_path, net)
    assert "17" not in case_of(tmp_path, net, ignore="load16").network.buses


def test_a_network_file_imports_nothing(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    content = json.loads(pp.to_json(pn.case33bw()))
    content["_object"]["name"] = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    (tmp_path / "n.json").write_text(json.dumps(content))
    assert len(gridahead.load_case({"devices": {"grid": grid()}, "network": tmp_path / "n.json"}).network.buses) == 33


MATPOWER = """function mpc = three
%% A feeder in ohms and kilowatts; it's converted below.
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ %% Pd and Qd in kW
    1 3 0   0   0 0   1 1 0 10 1 1   1;
    2 1 100 60  0 0.1 1 1 0 10 1 1.1 0.9;  % a capacitor
    7, 1, 900, 400, 0, 0, 1, 1, 0, 10, 1, 1.1, 0.9
];
mpc.gen = [1 0 0 10 -10 1.02 100 1 10 0; 7 0 0 0 0 1 100 1 0.3 0];
mpc.branch = [
    1 2 1 2 0.001 0 0 0 0.98 30 1 -360 360;
    2 7 3 1 0 ...
        2 0 0 0 0 1 -360 360;
    1 7 1 1 0 0 0 0 0 0 0 -360 360;
];
mpc.gencost = [2 0 0 3 0 20 0; 2 5 0 3 100 50 0];
mpc.bus_name = {'a; b'; 'c % d'; 'e'};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV, ZONE, VMAX, VMIN, LAM_P, LAM_Q, MU_VMAX, MU_VMIN] = idx_bus;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


def matpower_case(folder, text=MATPOWER, **devices):
    (folder / "three.m").write_text(text)
    return gridahead.load_case({"step": "1h", "network": folder / "three.m", "devices": devices})


def test_a_matpower_case_matches_a_ladder_worked_by_hand(tmp_path):
    case = matpower_case(tmp_path, grid=grid(0.05), load2={"power": 200})
    assert list(case.devices) == ["grid", "load2", "load7", "gen2"]
    unit = case.devices["gen2"]
    assert (unit.max_power, unit.energy_cost.value, unit.quadratic_cost) == pytest.approx((300, 0.05, 1e-4))
    assert any("1-7" in note for note in case.notes)
    assert not any("mean slopes" in note for note in case.notes)  # a convex quadratic is kept as it is
    schedule = gridahead.dispatch(case, day=DAY).schedule

    source, near, far = 1.02 / 0.98, 1, 1
    for _ in range(50):  # per unit on 10 MVA and 10 ohms
        last = np.conj((0.09 + 0.04j) / far)
        first = last + np.conj((0.02 + 0.012j) / near) + (0.01j + 0.0005j) * near
        near = source - (0.1 + 0.2j) * first
        far = near - (0.3 + 0.1j) * last
    assert schedule.voltages.iloc[0].to_dict() == pytest.approx({"1": 1.02, "2": abs(near), "7": abs(far)}, abs=1e-8)
    assert schedule.table["grid"].iloc[0] == pytest.approx(1e4 * (source * np.conj(first)).real, rel=1e-7)


def test_without_a_grid_a_matpower_case_is_an_island(tmp_path):
    table = gridahead.dispatch(matpower_case(tmp_path), day=DAY).table
    assert 1000 < table["gen1"].iloc[0] < 1060


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MATPOWER + "mpc = scale_load(2, mpc);", "line 25.*not run"),
        (MATPOWER + "x = __import__('os');", "line 25.*not run"),
        (MATPOWER + "if 0\nmpc.baseMVA = 1;\nend", "line 25.*not run"),
        (MATPOWER + "mpc.dcline = [1 2 1 10];", "dcline1, a DC line"),
        (MATPOWER.replace("2 7 3 1", "2 8 3 1"), "2-8 is at bus 8"),
        (MATPOWER.replace("1.1 0.9;", "1.1;"), "line 5.*differ in length"),
        (MATPOWER[:260], "line 5.*does not end"),
        ("", "no MATPOWER case"),
        ('{"a": 1}', "no network that pandapower"),
    ],
)
def test_a_faulty_network_file_is_refused(tmp_path, text, message):
    with pytest.raises(CaseError, match=message):
        matpower_case(tmp_path, text, grid=grid())


def ring(devices, r=0.001, limit=None, series=None, **keys):
    lines = [{"from": a, "to": b, "r": r, "x": 1} for a, b in ((1, 3), (1, 2), (2, 3))]
    lines[0]["max_power"] = limit
    case = {
        "step": "1h",
        "devices": {"grid": grid(0.1, bus=1), **devices},
        "network": {"base_kv": 10, "lines": lines, **keys},
    }
    return gridahead.dispatch(gridahead.load_case(case, series), day=DAY).schedule


def test_a_loop_shares_its_flow_by_reactance():
    # Two thirds take the direct line, so its 400 kW let the grid deliver 600.
    schedule = ring({"town": load(900, bus=3), "unit": generator(1000, bus=3)}, limit=400)
    assert schedule.table["unit"].to_numpy() == pytest.approx(300, abs=1)
    assert not schedule.violations


def test_the_ac_flow_corrects_what_dc_flow_cannot_see():
    town = {"town": load(900, bus=3, power_factor=0.9), "unit": generator(1000, bus=3)}
    # The direct line also carries two thirds of 436 kvar, which leaves it 275 kW.
    assert ring(town, limit=400).table["unit"].to_numpy() == pytest.approx(900 - 1.5 * 275, abs=4)
    assert ring(town, r=5, min_voltage=0.98).voltages["3"].to_numpy() == pytest.approx(0.98, abs=2e-4)
    sunny = ring({"pv": renewable(2000, bus=3)}, r=5, max_voltage=1.02)
    assert sunny.voltages["3"].max() == pytest.approx(1.02, abs=2e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"limit": 400}, r'line "1-3" is 200\.?\d* kW above its max_power 400 at 2025-01-15 18:00'),
        ({"r": 5, "min_voltage": 0.98}, r'bus "3" is at 0\.969\d per unit at 2025-01-15 18:00.*below min_voltage 0.98'),
    ],
)
def test_an_infeasible_loop_is_explained(keys, message):
    with pytest.raises(InfeasibleError, match=message):
        ring({"town": load("load", bus=3)}, series=twice(load=hours(100, h18=900)), **keys)
