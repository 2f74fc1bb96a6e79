import datetime as dt

import numpy as np
import pytest

from gridcore.devices import GeneratorState, GridState, StorageState
from gridcore.devices.state import SetPoint
from gridcore.simulation.simulator import Simulator
from tests.helpers import generator, grid, load, make_case, one_line, renewable, storage


def step(case, state=None, **setpoints):
    simulator = Simulator(case)
    conditions = case.fixed_conditions(case.day_steps(dt.date(2025, 1, 15)))
    return simulator.step({**simulator.initial_state(), **(state or {})}, conditions, 0, setpoints)


def test_delivering_9_kwh_drains_10(tmp_path):
    case = make_case(tmp_path, {"grid": grid(), "battery": storage(20, efficiency=0.9, start_soc=1, wear_cost=0.1)})
    result = step(case, battery=SetPoint(power=9))
    assert result.row["battery.soc"] == pytest.approx(0.5)
    assert sum(result.costs) == pytest.approx(0.9)


@pytest.mark.parametrize(("order", "power"), [(100, 3.6), (-100, -4 / 0.9)])
def test_set_points_are_clipped_to_the_charge(tmp_path, order, power):
    case = make_case(tmp_path, {"grid": grid(), "battery": storage(efficiency=0.9, min_soc=0.1, max_soc=0.9)})
    assert step(case, battery=SetPoint(power=order)).row["battery"] == pytest.approx(power)


@pytest.mark.parametrize(
    ("demand", "expected", "cost"),
    [
        (9, {"grid": 5, "a": 2, "b": 2, "battery": 0}, 1 + 1.2),
        (19, {"grid": 10, "a": 3, "b": 6, "battery": 0}, 2 + 2.7),  # 5 kW by headroom, which is 2 and 8
        (26, {"grid": 10, "a": 4, "b": 10, "battery": 2}, 2 + 4.2),
        (29, {"battery": 3, "flexible.shed": 2}, 6.2 + 2 * 0.25),
        (33, {"flexible.shed": 4, "fixed.shed": 2, "fixed": -27}, 6.2 + 4 * 0.25 + 2 * 3),
    ],
)
def test_a_shortfall_goes_to_grid_generators_storage_and_shedding_in_turn(tmp_path, demand, expected, cost):
    devices = {
        "grid": grid(max_import=10),
        "a": generator(4),
        "b": generator(10),
        "battery": storage(max_power=3),
        "flexible": load(4, shed_cost=0.25),
        "fixed": load(demand - 4),
    }
    running = SetPoint(power=2, on=True)
    result = step(make_case(tmp_path, devices), a=running, b=running)
    assert {name: result.row[name] for name in expected} == pytest.approx(expected)
    assert sum(result.row[name] for name in devices) == pytest.approx(0)
    assert sum(result.costs) == pytest.approx(cost)
    assert bool(result.faults) == (demand == 33)


def test_a_surplus_is_curtailed_last(tmp_path):
    devices = {
        "grid": grid(max_export=2),
        "pv": renewable(10),
        "unit": generator(min_power=1),
        "battery": storage(max_power=3),
    }
    row = step(make_case(tmp_path, devices), unit=SetPoint(power=4, on=True)).row
    assert (row["grid"], row["unit"], row["battery"], row["pv"], row["pv.curtailed"]) == pytest.approx(
        (-2, 1, -3, 4, 6)
    )


def test_power_with_nowhere_to_go_is_paid_for_and_is_a_violation(tmp_path):
    result = step(make_case(tmp_path, {"unit": generator(min_power=5), "load": load(3)}), unit=SetPoint(on=True))
    assert (result.row["unit"], result.row["unit.curtailed"], sum(result.costs)) == pytest.approx((3, 2, 1.5))
    assert "nowhere to go" in result.faults[0].description


@pytest.mark.parametrize(
    ("short", "long", "demand", "cost"),
    [
        (0.5, 0.02, 7, 1 + 2 * 0.5),
        (0.5, 0.02, 3, 1 - 2 * 0.02),
        (0.01, 0.9, 7, 1 + 2 * 0.01),
        (0.01, 0.9, 3, 1 - 2 * 0.9),
    ],
)
def test_imbalance_is_settled_at_the_stated_prices(tmp_path, short, long, demand, cost):
    market = grid(sell_price=0.1, imbalance={"short_price": short, "long_price": long})
    result = step(make_case(tmp_path, {"grid": market, "load": load(demand)}), grid=SetPoint(position=5))
    assert sum(result.costs) == pytest.approx(cost)


@pytest.mark.parametrize(
    ("state", "cost"), [(GridState(202501, 8), 0), (GridState(202501, 5), 20), (GridState(202412, 8), 70)]
)
def test_the_peak_is_paid_once_a_month(tmp_path, state, cost):
    case = make_case(tmp_path, {"grid": grid(0, peak_price=10), "load": load(7)})
    assert sum(step(case, {"grid": state}).costs) == pytest.approx(cost)


@pytest.mark.parametrize(
    ("state", "order", "power"),
    [
        (GeneratorState(), SetPoint(25, True), 10),
        (GeneratorState(True, 10, 0.25), SetPoint(25, True), 20),
        (GeneratorState(True, 10, 1.75), SetPoint(), 5),  # still owes time
        (GeneratorState(True, 10, 2), SetPoint(), 0),
        (GeneratorState(True, 25, 9), SetPoint(), 15),  # too high to stop
        (GeneratorState(False, 0, 0.75), SetPoint(10, True), 0),
    ],
)
def test_a_unit_keeps_its_ramps_and_times(tmp_path, state, order, power):
    unit = generator(min_power=5, ramp_per_hour=40, min_up="2h", min_down="1h")
    case = make_case(tmp_path, {"grid": grid(), "unit": unit}, step="15min")
    assert step(case, {"unit": state}, unit=order).row["unit"] == power


def test_a_store_that_follows_the_meter_goes_before_the_grid(tmp_path):
    case = make_case(tmp_path, {"grid": grid(), "load": load(4), "battery": storage(max_power=3)})
    assert step(case, battery=SetPoint(hold_import=0)).row == pytest.approx(
        {"grid": 1, "load": -4, "battery": 3, "battery.soc": 0.2}
    )


def test_an_island_unit_covers_the_losses_that_it_causes(tmp_path):
    devices = {"unit": generator(2000, bus=2), "load": load(960, bus=1)}
    result = step(make_case(tmp_path, devices, network=one_line(5, slack_bus=1)), unit=SetPoint(900, True))
    assert result.row["unit"] == pytest.approx(960 + 96**2 * 5 / 1e3)  # 96 A through 5 ohms


def test_a_flow_without_a_solution_is_a_fault_with_a_finite_bill(tmp_path):
    result = step(make_case(tmp_path, {"grid": grid(bus=1), "load": load(6000, bus=2)}, network=one_line(5)))
    assert result.faults == [("flow", "the power flow has no solution")]
    assert sum(result.costs) == pytest.approx(1200)


@pytest.mark.parametrize(("soc", "cost"), [(0.9, 0), (0.3, 2 / 0.8 * 0.2)])
def test_missing_charge_is_billed_and_extra_is_worth_nothing(tmp_path, soc, cost):
    case = make_case(tmp_path, {"grid": grid(), "battery": storage(efficiency=0.8)})
    period = case.fixed_conditions(case.day_steps(dt.date(2025, 1, 15)))
    assert Simulator(case).closing_cost({"battery": StorageState(soc)}, period) == pytest.approx(cost)


@pytest.mark.parametrize(("demand", "powers"), [(22, [10, 12]), (32, [12, 20])])
def test_forecast_error_does_not_keep_a_unit_from_its_stop_unless_load_is_at_stake(tmp_path, demand, powers):
    devices = {"slow": generator(30, min_power=10, ramp_per_hour=5), "quick": generator(20), "load": load(demand)}
    planned = {"slow": [10, 0], "slow.on": [1, 0], "quick": [8, 18], "quick.on": [1, 1], "load": [-18, -18]}
    case = make_case(tmp_path, devices)
    setpoints = Simulator(case).setpoints({key: np.array(row) for key, row in planned.items()}, 0)
    row = step(case, {"slow": GeneratorState(True, 10)}, **setpoints).row
    assert [row["slow"], row["quick"]] == pytest.approx(powers)
