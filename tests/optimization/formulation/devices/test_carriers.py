import json
import math

import numpy as np
import pytest
from scipy import optimize

import gridahead
from gridcore.devices.ports import port_flows
from gridcore.errors import CaseError, InfeasibleError
from tests.helpers import (
    DAY,
    frame,
    generator,
    grid,
    hours,
    load,
    one_line,
    plan,
    plant,
    renewable,
    storage,
    twice,
    weather,
)

GAS = {"type": "supply", "carrier": "gas", "buy_price": 0.05}
VENT = {"type": "vent", "carrier": "heat"}
REGION = [[20, 0], [100, 0], [80, 100], [20, 40]]


def converter(input, output, efficiency, max_power=100, **keys):
    return {
        "type": "converter",
        "input": input,
        "output": output,
        "efficiency": efficiency,
        "max_power": max_power,
        **keys,
    }


def heat(power, **keys):
    return load(power, carrier="heat", **keys)


def imbalances(case, table):
    totals = {}
    for flows in port_flows(case.devices, table).values():
        for port, flow in flows.items():
            totals[port] = totals.get(port, 0) + flow
    return {port: float(np.abs(total).max()) for port, total in totals.items()}


def test_heat_comes_from_the_cheaper_of_a_heat_pump_and_a_boiler_through_a_lossy_pipe():
    devices = {
        "grid": grid("price"),
        "gas": GAS,
        "boiler": converter("gas", "heat", 0.9),
        "pump": converter("electricity", "heat", 3, 30),
        "mains": {"type": "pipe", "carrier": "heat", "from": "site", "to": "town", "loss": 0.1},
        "town": heat(45, node="town"),
    }
    result = plan(plant(devices, twice(price=hours(0.3, h3=0.1))))
    assert result.table.iloc[3][
        ["pump", "pump.heat", "boiler.heat", "boiler.gas", "boiler", "mains.heat", "mains.delivered"]
    ].tolist() == pytest.approx([-10, 30, 20, -20 / 0.9, 0, -5, 45])
    assert result.cost == pytest.approx(23 * 50 / 0.9 * 0.05 + 1 + 20 / 0.9 * 0.05)


def test_surplus_wind_returns_through_hydrogen_and_methane():
    devices = {
        "wind": renewable("wind"),
        "load": load("load"),
        "electrolyser": converter("electricity", "hydrogen", 0.7),
        "tank": storage(1000, 100, carrier="hydrogen", start_soc=0),
        "cell": converter("hydrogen", "electricity", 0.5),
        "methanation": converter("hydrogen", "gas", 0.8),
        "gas": GAS,
        "stove": load("stove", carrier="gas"),
    }
    result = plan(plant(devices, twice(wind=hours(0, h1=100), load=hours(0, h20=14), stove=hours(0, h21=50))))
    assert result.table["gas.gas"].sum() == pytest.approx(50 - (70 - 28) * 0.8)


def test_a_store_loses_its_share_each_hour_at_any_step():
    for step in ("1h", "15min"):
        tank = storage(100, 0, carrier="heat", start_soc=1, end_soc=0, standing_loss=0.02)
        result = plan(plant({"sun": renewable(0, carrier="heat"), "tank": tank}, step=step))
        assert result.table["tank.soc"].iloc[-1] == pytest.approx(0.98**24)


@pytest.mark.parametrize("curve", [{0.25: 0.2, 0.6: 0.3, 1: 0.35}, {0.5: 0.4, 1: 0.3}])
def test_part_load_is_that_of_a_search_over_all_outputs(curve):
    demands, outputs = np.linspace(5, 120, 24), np.linspace(0, 100, 2001)
    fuel = np.interp(
        outputs,
        [0, *(100 * share for share in curve)],
        [0, *(100 * share / efficiency for share, efficiency in curve.items())],
    )
    best = sum((0.05 * fuel + 0.16 * (demand - outputs))[outputs <= demand + 1e-9].min() for demand in demands)
    devices = {
        "grid": grid(0.16, max_export=0),
        "gas": GAS,
        "load": load("load"),
        "engine": converter("gas", "electricity", curve),
    }
    assert plan(plant(devices, twice(load=demands))).cost == pytest.approx(best, rel=1e-6)


def test_a_curve_is_kept_where_burning_more_would_pay():
    engine = converter("gas", "electricity", {0.5: 0.4, 1: 0.3})
    table = plan(plant({"gas": GAS | {"buy_price": -0.01}, "load": load(40), "engine": engine})).table
    assert table["engine.gas"].tolist() == pytest.approx([-100] * 24)


def test_a_chp_runs_within_its_polygon_or_at_its_ratio():
    devices = {
        "grid": grid(0.3, sell_price="price"),
        "gas": GAS,
        "town": heat(70),
        "boiler": converter("gas", "heat", 0.5),
    }
    series = twice(price=hours(0, h1=0.29))
    table = plan(
        plant(
            devices | {"chp": converter("gas", "electricity", 0.4, None, region={"heat": REGION}, power_loss=0.2)},
            series,
        )
    ).table
    # On the upper side at a high price. At none, the corner (20, 40) and the boiler cost 6.5, against 8.0 further up.
    assert table.iloc[1][["chp", "chp.heat", "chp.gas"]].tolist() == pytest.approx([86, 70, -250])
    assert table.iloc[0][["chp", "chp.heat", "chp.gas"]].tolist() == pytest.approx([20, 40, -70])
    table = plan(
        plant(devices | {"chp": converter("gas", "electricity", 0.4, byproducts={"heat": 0.57})}, series)
    ).table
    assert (table["chp.heat"] / table["chp"]).iloc[1] == pytest.approx(1.425)


def test_an_error_in_heat_goes_to_the_boiler_and_then_the_tank_before_it_is_unserved():
    series = frame({"heat": [*[10] * 24, *hours(10, h5=18, h6=24, h7=40)]})
    devices = {
        "gas": GAS,
        "boiler": converter("gas", "heat", 0.8, 20),
        "town": heat("heat"),
        "tank": storage(100, 5, 0.9, carrier="heat"),
    }
    run = gridahead.backtest(plant(devices, series), day=DAY, days=1, controllers=["plan"]).operations["plan"].happened
    assert run.table[["boiler.heat", "gas.gas", "tank.heat", "town.shed"]].iloc[5:8].to_numpy() == pytest.approx(
        np.array([[18, 22.5, 0, 0], [20, 25, 4, 0], [20, 25, 5, 15]])
    )
    assert (len(run.violations), run.unserved_energy) == (1, pytest.approx(15))


def random_plant(seed):
    draw = np.random.default_rng(seed).uniform
    series = weather(12, seed=seed)
    series["heat"], series["cold"] = draw(0, 30, len(series)), draw(0, 8, len(series))
    chp = (
        converter("gas", "electricity", 0.4, None, region={"heat": (np.array(REGION) / 5).tolist()}, power_loss=0.15)
        if seed % 2
        else converter("gas", "electricity", {0.5: 0.3, 1: 0.36}, 20, byproducts={"heat": 0.5}, min_power=4)
    )
    devices = {
        "gas": GAS | {"max_power": draw(40, 120)},
        "load": load("load", bus=2),
        "pv": renewable("pv", bus=2),
        "chp": chp | {"bus": 1, "start_cost": draw(0, 1)},
        "boiler": converter("gas", "heat", 0.9, draw(10, 30)),
        "pump": converter("electricity", "heat", {0.5: 3.5, 1: 3}, 12, bus=2),
        "absorber": converter("heat", "cooling", 0.7, 10),
        "mains": {"type": "pipe", "carrier": "heat", "from": "site", "to": "town", "loss": draw(0, 0.2)},
        "town": heat("heat", node="town"),
        "lab": load("cold", carrier="cooling", shed_cost=1),
        "tank": storage(30, 10, 0.95, carrier="heat", standing_loss=0.01),
        "vent": VENT,
    }
    devices |= {"grid": grid(draw(0.1, 0.3), max_import=draw(5, 20), bus=1)} if seed % 3 else {}
    if seed % 4 == 3:
        return plant(devices, series, step="3h", network=one_line(50, slack_bus=1))
    return plant({name: keys | {"bus": None} for name, keys in devices.items()}, series, step="3h")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "controller"), list(enumerate(["deterministic", "stochastic", "chance", "rule", "interval", "robust"]))
)
def test_every_carrier_balances_at_every_node_in_random_cases(seed, controller):
    case = random_plant(seed)
    options = {"name": controller, "count": 20, "keep": 2, "intraday_keep": 2, "history_days": 6, "set": "box"}
    for run in gridahead.backtest(case, day="2025-01-10", days=1, controller=options).operations.values():
        assert not [text for text in run.happened.warnings if "solve failed" in text]
        for table in (run.happened.table, *(day_plan.schedule.table for day_plan in run.plans.values())):
            for port, left in imbalances(case, table).items():
                assert left < (0.2 if case.network and port.carrier == "electricity" else 1e-4), port


def test_a_state_file_carries_a_campus(tmp_path):
    state = tmp_path / "state.json"
    planned = plan("campus", day="2020-07-15", state=state, solver={})
    assert max(imbalances(planned.case, planned.table).values()) < 1e-4
    assert "sankey" in planned.files()["report.html"]
    result = gridahead.dispatch("campus", now="2020-07-15T06:00", state=state, forecast="perfect")
    saved = json.loads(state.read_text())["devices"]
    assert (saved["tank"]["soc"], saved["co2"]["volume"]) == pytest.approx(
        (planned.table["tank.soc"].iloc[5], planned.table["co2.volume"].iloc[:6].sum())
    )
    assert result.flags == ()


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ({"town": heat(5)}, "devices.town: it needs heat, which has no source"),
        ({"town": heat(5), "boiler": converter("gaz", "heat", 0.9), "gas": GAS}, "devices.boiler: it needs gaz"),
        ({"town": heat(5, node="far"), "tap": heat(1), "sun": renewable(9, carrier="heat")}, 'it needs heat at "far"'),
        ({"gas": GAS, "chp": converter("gas", "electricity", 0.3, byproducts={"heat": 0.5})}, "nothing takes its heat"),
        (
            {"pump": converter("electricity", "heat", 3), "orc": converter("heat", "electricity", 0.4)},
            'loop of "pump", "orc" creates energy',
        ),
        (
            {"chp": converter("gas", "electricity", 0.4, None, region={"heat": [[0, 0], [9, 0], [3, 3], [0, 9]]})},
            "chp: its region is not a convex polygon",
        ),
        (
            {"chp": converter("gas", "electricity", 0.4, None, region={"heat": [[0, 0], [9, 9], [9, 0], [0, 9]]})},
            "chp: its region is not a convex polygon",
        ),
        ({"boiler": converter("gas", "heat", 0.9, None)}, "boiler: max_power is required"),
        ({"town": load(1, carrier="soc")}, "cannot name a carrier"),
    ],
)
def test_impossible_cases_are_refused_by_name(devices, message):
    with pytest.raises(CaseError, match=message):
        plant({"grid": grid(), **devices})


def test_a_lossy_loop_is_allowed_and_a_shortage_of_heat_is_named():
    devices = {
        "grid": grid(),
        "pump": converter("electricity", "heat", 3, 4),
        "orc": converter("heat", "electricity", 0.1),
    }
    with pytest.raises(InfeasibleError, match=r"heat is 1\.0 kW short at 2025-01-15 00:00"):
        plan(plant(devices | {"town": heat(5)}))


def pipe(start, end, length_km=50):
    return {"from": start, "to": end, "length_km": length_km, "diameter_m": 0.2}


#: Of 50 km, in bar squared for each MW squared, at 47 MJ/kg and 350 m/s.
RESISTANCE = 0.01 * 50e3 * 350**2 / (0.2 * (math.pi * 0.01) ** 2) / 47**2 / 1e10


def gas_plant(pipes, more=None, **keys):
    devices = {
        "cheap": GAS | {"node": "a", "buy_price": 10},
        "dear": GAS | {"node": "c", "buy_price": 20},
        "town": load(1000, carrier="gas", node="c"),
    }
    network = {"min_pressure": 30, "max_pressure": 50, "pipes": pipes}
    return plant(devices | (more or {}), power_unit="MW", step="12h", gas_network=network, **keys)


def test_pipes_carry_what_their_pressures_allow_in_a_line_and_in_a_loop():
    line = plan(gas_plant([pipe("a", "b"), pipe("c", "b")]))
    assert line.table["cheap.gas"].iloc[0] == pytest.approx(math.sqrt(1600 / 2 / RESISTANCE), rel=1e-3)
    loop = plan(gas_plant([pipe("a", "b"), pipe("b", "c"), pipe("a", "c")]))
    assert loop.table["cheap.gas"].iloc[0] == pytest.approx((1 + 0.5**0.5) * math.sqrt(1600 / RESISTANCE), rel=1e-3)
    assert loop.summary["gas"] == {
        "residual": pytest.approx(0, abs=1e-9),
        "pressure_margin": pytest.approx(0.01, abs=0.01),
    }
    assert loop.files()["pressures.csv"].splitlines()[0] == "time,a,b,c"


def test_a_compressor_lifts_by_its_ratio_and_burns_its_share():
    station = {"type": "compressor", "from": "b", "to": "d", "max_ratio": 1.2, "loss": 0.03}
    table = plan(gas_plant([pipe("a", "b"), pipe("d", "c")], {"station": station})).table
    most = optimize.brentq(lambda f: 1.44 * (2500 - RESISTANCE * (f / 0.97) ** 2) - RESISTANCE * f**2 - 900, 0, 1000)
    assert table[["station.delivered", "cheap.gas"]].iloc[0].tolist() == pytest.approx([most, most / 0.97], rel=1e-3)


def test_low_pressure_moves_a_gas_fired_unit_on_a_mesh_or_is_named():
    lines = [{"from": a, "to": b, "r": 0.5, "x": 5} for a, b in ((1, 2), (2, 3), (1, 3))]
    devices = {"dear": GAS | {"node": "c", "max_power": 0}, "town": load(100, carrier="gas", node="c")}
    power = {
        "unit": converter("gas", "electricity", 0.5, 200, node="c", bus=2),
        "coal": generator(300, 40, bus=1),
        "city": load(200, bus=3),
    }
    table = plan(
        gas_plant([pipe("a", "c")], devices | power, network={"base_kv": 220, "slack_bus": 1, "lines": lines})
    ).table
    assert table["unit"].iloc[0] == pytest.approx((math.sqrt(1600 / RESISTANCE) - 100) / 2, rel=1e-3)
    with pytest.raises(InfeasibleError, match=r"gas"):
        plan(gas_plant([pipe("a", "c")], {"dear": devices["dear"]}))


def test_the_pressures_give_back_what_is_fed_and_move_by_their_slopes():
    gas = gridahead.load_case("gas118").gas
    fed = np.random.default_rng(0).normal(0, 100, len(gas.nodes))
    fed -= (np.bincount(gas.part, fed) / np.bincount(gas.part))[gas.part]
    found = gas.solve(fed[None], with_slopes=True)
    drops = gas.across @ found.squares[0]
    assert gas.across.T @ (np.sign(drops) * np.sqrt(np.abs(drops) / gas.resistance)) == pytest.approx(fed, abs=1e-4)
    nudge = np.zeros(len(fed))
    nudge[[1, 5]] = 1e-3, -1e-3
    assert gas.solve((fed + nudge)[None]).squares[0] - found.squares[0] == pytest.approx(
        found.slopes[0] @ nudge, abs=1e-6
    )


@pytest.mark.slow
def test_the_study_of_intervals_covers_fresh_draws_as_often_as_promised():
    rows = gridahead.study("interval-chance-dispatch", size="tiny").rows
    assert rows["shortfall_share"].tolist() == pytest.approx([0.1] * 3, abs=0.025)
    assert (rows["worst_case_cost"].iloc[1:] > rows["worst_case_cost"].iloc[0]).all()


@pytest.mark.slow
def test_the_study_of_power_and_gas():
    rows = gridahead.study("quantile-power-gas", size="tiny").rows
    assert rows["residual"].max() < 1e-9
    assert rows["cost"].idxmin() == "perfect"
