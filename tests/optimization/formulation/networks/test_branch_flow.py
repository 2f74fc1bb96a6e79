import numpy as np
import pytest

from gridahead import dispatch
from gridcore.errors import InfeasibleError
from tests.helpers import DAY, generator, grid, hours, load, make_case, one_line, renewable, storage, twice
from tests.optimization.formulation.oracle import cheapest, random_case


@pytest.fixture
def solve(tmp_path):
    def run(devices, network, series=None, **keys):
        return dispatch(make_case(tmp_path, devices, series, network=network, **keys), day=DAY, forecast="perfect")

    return run


def test_losses_decide_whether_a_voltage_holds(solve):
    devices = {"grid": grid(bus=1), "load": load(960, bus=2)}
    with pytest.raises(InfeasibleError, match='bus "2" is at 0.9494 per unit at 2025-01-15 00:00.*min_voltage 0.95'):
        solve(devices, one_line(5, min_voltage=0.95))
    devices["load"]["shed_cost"] = 5
    table = solve(devices, one_line(5, min_voltage=0.95)).table
    assert table.iloc[0][["grid", "load.shed"]].tolist() == pytest.approx([1000, 10], abs=0.01)  # 100 A


@pytest.mark.parametrize("x", [0, 5, 20])
def test_reverse_flow_is_curtailed_no_more_than_the_voltage_needs(solve, x):
    devices = {"grid": grid(bus=1, sell_price=0.1), "pv": renewable(1400, bus=2)}
    result = solve(devices, one_line(5, x, max_voltage=1.03))
    # With no reactive power at the far end, V^4 - (1 + 2 r P) V^2 + |z|^2 P^2 = 0, in per unit of 1 MVA.
    most = min(np.roots([0.05**2 + (x / 100) ** 2, -2 * 0.05 * 1.03**2, 1.03**4 - 1.03**2]))
    assert result.table["pv"].to_numpy() == pytest.approx(1e3 * most, rel=1e-3)
    assert result.schedule.voltages["2"].max() <= 1.03 + 1e-5


def test_a_negative_price_pays_for_real_losses_only(solve):
    devices = {"grid": grid(-0.1, sell_price=-0.2, bus=1), "load": load(950, bus=2), "pv": renewable(300, bus=2)}
    result = solve(devices, one_line(5))
    assert result.cost == pytest.approx(-0.1 * 1000 * 24, rel=1e-5)


def test_a_line_limit_binds_at_the_end_where_the_power_is_larger(solve):
    devices = {"grid": grid(bus=1), "load": load(1200, bus=2), "unit": generator(500, bus=2)}
    assert solve(devices, one_line(5, max_power=1000)).table["unit"].to_numpy() == pytest.approx(250, abs=0.01)
    del devices["unit"]
    with pytest.raises(InfeasibleError, match='line "1-2" is 282.2 kW above its max_power 1000'):
        solve(devices, one_line(5, max_power=1000))


def test_an_island_cannot_hide_a_surplus_in_losses(solve):
    devices = {"unit": generator(900, min_power=500, bus=1), "load": load("load", bus=2, shed_cost=2)}
    table = solve(devices, one_line(5, slack_bus=1), twice(load=hours(600, h3=400))).table
    assert table["unit.on"].tolist() == hours(1, h3=0).tolist()


def test_megawatts_give_the_same_schedule_as_kilowatts(solve):
    def cost(size, unit):
        devices = {
            "grid": grid({"column": "price", "scale": 1 / size}, bus=1),
            "load": load(700 * size, bus=2, power_factor=0.9),
            "battery": storage(1000 * size, 300 * size, 0.9, bus=2),
        }
        return solve(devices, one_line(4, 3, min_voltage=0.95), twice(price=hours(0.2, h18=0.6)), power_unit=unit).cost

    assert cost(1e-3, "MW") == pytest.approx(cost(1, "kW"), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_network_with_next_to_no_impedance_costs_what_one_bus_does(solve, seed):
    devices, series = random_case(seed)
    best = cheapest(devices, series)
    placed = {name: {**device, "bus": 1 if name in ("grid", "unit") else 2} for name, device in devices.items()}
    assert solve(placed, one_line(0.1, 0.1, slack_bus=1), series).cost == pytest.approx(best, rel=0.002, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10, 22))
def test_a_weak_network_always_gets_a_schedule_that_the_ac_flow_accepts(solve, seed):
    devices, series = random_case(seed)
    buses = {"grid": 1, "unit": 2, "load": 2, "pv": 3, "battery": 3}
    lines = [{"from": 1, "to": 2, "r": 0.3, "x": 0.2}, {"from": 3, "to": 2, "r": 0.2, "x": 0.3, "max_power": 18}]
    network = {"base_kv": 0.4, "min_voltage": 0.96, "max_voltage": 1.03, "lines": lines, "slack_bus": 1}
    schedule = solve(
        {name: {**device, "bus": buses[name]} for name, device in devices.items()}, network, series
    ).schedule
    assert not schedule.violations
    assert schedule.voltages.stack().between(0.96 - 1e-5, 1.03 + 1e-5).all()
