import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.converter.pypower import from_ppc

from gridahead import backtest, dispatch, load_case
from gridcore.errors import CaseError
from gridcore.io.bundled import bundled_folder
from gridcore.networks import INTACT, PowerFlow
from gridcore.networks.formats.matlab import read_fields
from gridcore.networks.ptdf import DcFactors
from gridcore.simulation.physics import Physics
from tests.helpers import DAY, generator, grid, hours, load, make_case, twice


def loop(folder, outages=(), spur=False):
    lines = [
        {"from": a, "to": b, "x": 0.01, "max_power": 700, "emergency_power": 750} for a, b in ((1, 2), (2, 3), (1, 3))
    ]
    network = {"base_kv": 10, "lines": lines + [{"from": 3, "to": 4, "x": 0.01}] * spur, "outages": list(outages)}
    devices = {"grid": grid(bus=1), "town": load("load", bus=3), "unit": generator(1000, bus=3)}
    return make_case(folder, devices, twice(load=900), network=network)


@pytest.fixture(scope="module")
def rts():
    """The case, and a dispatch of 5,700 MW that all units share."""
    case = load_case("rts73")
    physics, powers = Physics(case), np.zeros(len(case.devices))
    loads, units = physics.device_models["load"], physics.device_models["generator"]
    powers[loads.places] = [-1900 * load.power.scale for load in loads.devices]
    powers[units.places] = 5700 * units.max_power / units.max_power.sum()
    return case, physics, powers


def test_rts73_has_the_totals_of_its_source(rts):
    case, physics, powers = rts
    assert (len(case.network.buses), len(set(case.network.branches))) == (73, 120)
    assert physics.device_models["generator"].max_power.sum() == 8076
    assert powers[physics.device_models["load"].places].sum() == pytest.approx(-5700, abs=0.1)


@pytest.mark.parametrize("dense_buses", [0, 300])
def test_newtons_own_steps_find_what_the_shared_ones_do(rts, monkeypatch, dense_buses):
    case, _, powers = rts
    injection, outages = case.injections.injection(np.tile(powers, (2, 1))), np.array([INTACT, 6])
    shared = case.injections.power_flow.solve(injection, outages)
    monkeypatch.setattr("gridcore.networks.powerflow._SHARED_ITERATIONS", 2)
    monkeypatch.setattr("gridcore.networks.powerflow._DENSE_BUSES", dense_buses)
    assert PowerFlow(case.network).solve(injection, outages).voltage == pytest.approx(shared.voltage, abs=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_the_flow_with_a_branch_out_agrees_with_pandapower(rts):
    case, _, powers = rts
    network, fields = case.network, read_fields("rts73.m", (bundled_folder("data") / "rts73.m").read_text())
    tables = {key: np.pad(fields[key], ((0, 0), (0, more))) for key, more in (("bus", 0), ("gen", 11), ("branch", 2))}
    injection = case.injections.injection(powers[None])[0]
    tables["bus"][:, 2], tables["bus"][:, 3] = -injection.real, -injection.imag
    outages = np.array([INTACT, *map(network.branches.index, ("103-124", "106-110", "113-215", "115-121/2"))])
    flow = case.injections.power_flow.solve(np.tile(injection, (len(outages), 1)), outages)
    for state, outage in enumerate(outages):
        after_outage = copy.deepcopy(tables)
        after_outage["branch"] = after_outage["branch"][np.arange(120) != outage]
        # pandapower puts a tap on the high-voltage side, whichever end that is.
        after_outage["bus"][:, 9] = 230
        net = from_ppc({"version": "2", "baseMVA": 100.0, **after_outage})
        pp.runpp(net, numba=False, tolerance_mva=1e-9, trafo_model="pi")
        theirs = net.res_bus["vm_pu"] * np.exp(1j * np.radians(net.res_bus["va_degree"]))
        assert flow.voltage[state] == pytest.approx(theirs.to_numpy(), abs=1e-8)
        assert flow.losses[state] == pytest.approx(-net.res_bus["p_mw"].sum(), abs=1e-5)
        assert outage == INTACT or flow.branch_power[state, outage] == 0


def test_outage_factors_give_the_dc_flow_of_the_smaller_network(rts):
    case, _, powers = rts
    network, factors = case.network, DcFactors(case.network, case.injections.to_buses)
    after = factors.without(factors.flows(np.tile(powers, (118, 1))), network.redundant)
    across = (network.incidence(network.starts) - network.incidence(network.ends)).toarray()
    fed = case.injections.to_buses.real @ powers
    fed[network.slack] -= fed.sum()
    for flows, outage in zip(after, network.redundant, strict=True):
        by_angle = across * ((np.arange(120) != outage) / (network.impedance.imag * abs(network.ratio)))[:, None]
        angles = np.linalg.lstsq(across.T @ by_angle, fed, rcond=None)[0]
        assert flows == pytest.approx(by_angle @ angles, abs=1e-6)


def test_security_keeps_the_import_to_what_one_path_can_carry(tmp_path):
    variants = {"secure": {"security": True}, "careful": {"line_margin": 0.2}}
    result = backtest(
        loop(tmp_path, spur=True), day=DAY, days=1, controllers=["deterministic", *variants], variants=variants
    )
    imports = result.table.groupby("run")["grid"].mean()
    # Two thirds take the direct line, and all of it once another is lost.
    assert imports[["deterministic", "secure", "careful"]].tolist() == pytest.approx(
        [900, 750, 0.8 * 700 * 1.5], rel=2e-3
    )
    assert result.rows.loc[["deterministic", "secure"], "insecure_steps"].tolist() == [24, 0]
    assert result.summary["outages"] == {
        "screened": 3,
        "islanding": ["3-4"],
        "insecure_steps": dict.fromkeys(["1-2", "2-3", "1-3"], 24),
    }


def test_a_trip_is_met_from_the_step_after_it_and_security_meets_it_at_once(tmp_path):
    case = loop(tmp_path, [{"line": "1-3", "from": f"{DAY}T10:00", "to": f"{DAY}T14:00"}])
    result = backtest(
        case, day=DAY, days=1, controllers=["deterministic", "plan", "secure"], variants={"secure": {"security": True}}
    )
    assert result.rows.loc[["perfect", "deterministic", "plan", "secure"], "violations"].tolist() == [0, 1, 4, 0]
    happened = result.operations["deterministic"].happened
    assert happened.table["unit"].to_numpy() == pytest.approx(hours(0, h11=150, h12=150, h13=150), abs=1)
    assert '150 above its emergency_power 750 while "1-3" is out' in happened.violations[0].description


@pytest.mark.parametrize(
    ("outages", "message"),
    [
        ([{"line": "1-4", "from": DAY}], 'no line "1-4"'),
        ([{"line": "3-4", "from": DAY}], 'losing "3-4" would cut buses off'),
        ([{"line": "1-2", "from": DAY, "to": DAY}], "to must come after from"),
        ([{"line": "1-2", "from": DAY}, {"line": "1-3", "from": "2025-03-01"}], "overlap at 2025-03-01"),
    ],
)
def test_impossible_outages_are_refused(tmp_path, outages, message):
    with pytest.raises(CaseError, match=message):
        loop(tmp_path, outages, spur=True)


def test_a_priority_list_starts_a_unit_only_where_that_pays(tmp_path):
    def on(start_cost):
        devices = {
            "grid": grid("price"),
            "load": load(20),
            "unit": generator(25, 0.3, min_power=5, start_cost=start_cost),
        }
        case = make_case(tmp_path, devices, twice(price=hours(0.2, h17=0.5, h18=0.5)))
        return np.flatnonzero(dispatch(case, day=DAY, controller={"commitment": "priority"}).table["unit.on"]).tolist()

    assert (on(7), on(9)) == ([16, 17, 18], [])  # two hours save 8


def test_many_binaries_are_searched_once_and_cost_what_searching_each_round_does(tmp_path, monkeypatch):
    lines = [{"from": a, "to": b, "r": 1, "x": 2, "max_power": 400} for a, b in ((1, 2), (2, 3), (1, 3))]
    devices = {
        "grid": grid(bus=1),
        "town": load("load", bus=3),
        "unit": generator(600, bus=3, min_power=200, start_cost=30),
    }
    case = make_case(
        tmp_path, devices, twice(load=hours(300, h8=700, h9=900, h18=650)), network={"base_kv": 10, "lines": lines}
    )
    each_round = dispatch(case, day=DAY)
    monkeypatch.setattr("optimization.formulation.networks.dc_flow._FEW_BINARIES", 0)
    once = dispatch(case, day=DAY)
    assert once.table["unit.on"].tolist() == hours(0, h8=1, h9=1, h18=1).tolist()
    assert (once.cost, once.schedule.violations) == (pytest.approx(each_round.cost, rel=1e-4), ())
