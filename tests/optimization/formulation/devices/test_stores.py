"""A store's limits, hybrid inverters, the costs of renewables and a changing efficiency, on days worked by hand."""

from dataclasses import replace

import numpy as np
import pytest

import gridahead
from gridcore.errors import CaseError, InfeasibleError
from optimization.solvers import mixed_integer
from tests.helpers import (
    DAY,
    generator,
    grid,
    heat_pump,
    hours,
    inverter,
    load,
    one_line,
    plan,
    plant,
    renewable,
    storage,
    twice,
)
from tests.optimization.formulation.devices.equipment_oracle import cheapest_day, random_home

HOME = {"grid": grid("price"), "house": load("load")}
NIGHT = hours(0.3, h2=0.1, h3=0.1)
HEATING = {"tank": storage(12, carrier="heat", start_soc=0), "water": load("heat", carrier="heat")}


def empty(capacity=10, max_power=5, **keys):
    return storage(capacity, max_power, **{"start_soc": 0, **keys})


def known(**columns):
    return {"path": twice(**columns), "known": list(columns)}


def cost(devices, **columns):
    return plan(plant(devices, known(**columns) if columns else None)).cost


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_the_cost_is_that_of_an_independent_milp(seed):
    devices, series = random_home(seed)
    case = plant(devices, series)
    result = plan(case)
    assert result.cost == pytest.approx(cheapest_day(devices, series), abs=2e-3)
    assert result.table[list(devices)].sum(axis=1).abs().max() < 1e-6


def test_it_charges_slower_than_it_discharges():
    found = cost(HOME | {"battery": empty(max_charge_power=2)}, price=NIGHT, load=hours(0, h18=5, h19=5))
    assert found == pytest.approx(4 * 0.1 + 6 * 0.3)


def test_a_limit_for_one_direction_stays_within_max_power():
    found = cost(HOME | {"battery": empty(max_power=1, max_charge_power=2)}, price=NIGHT, load=1)
    assert found == pytest.approx(4 * 0.1 + 20 * 0.3)


def test_it_may_not_charge_from_the_grid():
    devices = HOME | {"roof": renewable("pv"), "battery": empty(charge_from_grid=False)}
    assert cost(devices, price=NIGHT, load=hours(0, h18=5, h19=5), pv=hours(0, h11=2, h12=2)) == pytest.approx(6 * 0.3)


def test_it_may_not_export():
    devices = HOME | {"grid": grid("price", sell_price="sell"), "roof": renewable("pv")}
    devices["battery"] = empty(discharge_to_grid=False)
    columns = {"load": hours(0, h18=2, h19=2), "pv": hours(0, h11=2, h12=2), "sell": 0.15 * (np.arange(24) > 4)}
    assert cost(devices, price=hours(0.3, h2=0.07, h3=0.07), **columns) == pytest.approx(4 * 0.07 - 4 * 0.15)


def test_a_ban_needs_no_binary_beside_firm_loads_and_pv(monkeypatch):
    monkeypatch.delattr(mixed_integer, "_with_modes")
    random = np.random.default_rng(0)
    buy = random.uniform(0.1, 0.5, 24)
    devices = HOME | {"grid": grid("price", sell_price="sell"), "roof": renewable("pv")}
    devices["battery"] = storage(efficiency=0.95, charge_from_grid=False, discharge_to_grid=False)
    devices["hybrid"] = inverter(20, "roof", "battery")
    columns = {"price": buy, "sell": buy - 0.05, "load": random.uniform(0, 3, 24), "pv": random.uniform(0, 4, 24)}
    assert plan(plant(devices, known(**columns))).table["battery"].abs().max() > 1


@pytest.mark.parametrize(
    "floor",
    ["floor", "percent [%]", {"value": 0, "periods": [{"from": "16:00", "to": "17:00", "value": 0.8}]}],
    ids=["column", "per cent", "periods"],
)
def test_a_charge_target_by_the_clock(floor):
    columns = {"floor": hours(0, h16=0.8), "percent [%]": hours(0, h16=80)}
    result = plan(plant({"grid": grid(0.3), "battery": empty(min_soc=floor)}, twice(**columns)))
    assert (result.cost, result.table["battery.soc"].iloc[16]) == pytest.approx((8 * 0.3, 0.8))


@pytest.mark.slow
def test_mpc_meets_a_target_that_lies_within_a_coarse_step():
    floor = {"value": 0, "periods": [{"from": "05:00", "to": "05:15", "value": 0.8}]}
    case = plant({"grid": grid("price"), "battery": empty(max_power=2, min_soc=floor)}, known(price=0.3), step="15min")
    result = gridahead.dispatch(case, now=f"{DAY} 00:00", controller={"window": "8h"})
    assert result.table.loc[f"{DAY} 05:00", "battery.soc"] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("keys", "others", "message"),
    [
        ({"max_charge_power": 1}, {}, "3 kWh short of its min_soc 0.8 .* 04:00.*raise battery.max_charge_power"),
        ({"max_power": 1}, {}, "lower battery.min_soc, or raise battery.max_power"),
        ({"charge_from_grid": False}, {}, "lower battery.min_soc, or set battery.charge_from_grid to true"),
        ({}, {"hybrid": inverter(1, "battery")}, "lower battery.min_soc, or raise hybrid.max_power"),
        ({}, {"grid": grid(max_import=1)}, "lower battery.min_soc, or raise grid.max_import"),
        (
            {"min_soc": 0, "start_soc": 1, "max_soc": "ceiling", "discharge_to_grid": False},
            {},
            "8 kWh above its max_soc 0.2 .*raise battery.max_soc, or set battery.discharge_to_grid to true",
        ),
    ],
)
def test_a_target_that_cannot_be_reached_names_what_is_in_its_way(keys, others, message):
    devices = {"grid": grid(), "battery": empty(**{"min_soc": "floor"} | keys)} | others
    with pytest.raises(InfeasibleError, match=message):
        cost(devices, floor=hours(0, h4=0.8), ceiling=hours(1, h4=0.2))


def test_a_backtest_says_that_a_target_was_missed():
    case = plant({"grid": grid(), "battery": empty(max_power=1, min_soc="floor")}, known(floor=hours(0, h4=0.8)))
    result = gridahead.backtest(case, day=DAY, days=1, controllers=["rule"])
    assert "target_missed" in result.flags
    assert f'rule: "battery" ended 1 step below its min_soc, first that at {DAY} 04:00+00:00, with 0.5 for 0.8' in (
        result.warnings
    )


def test_a_store_without_capacity_is_none():
    devices = HOME | {"battery": storage(0, min_soc=0.5), "hybrid": inverter(5, "battery")}
    result = plan(plant(devices, known(price=NIGHT, load=1)))
    assert (list(result.table), result.cost) == (["grid", "house"], pytest.approx(2 * 0.1 + 22 * 0.3))
    assert "devices.battery: left out, since its capacity is 0" in result.case.notes


def test_pv_and_battery_share_an_inverter():
    """Of 8 kW for 4 hours, 5 are sold at once, and the clipped 12 kWh later."""
    devices = {"grid": grid(0.5, sell_price="sell"), "roof": renewable("pv"), "battery": empty(12)}
    devices["hybrid"] = inverter(5, "roof", "battery")
    is_noon = np.isin(np.arange(24), range(10, 14))
    assert cost(devices, pv=8 * is_noon, sell=0.1 + 0.3 * is_noon) == pytest.approx(-20 * 0.4 - 12 * 0.1)


def test_an_inverter_never_runs_both_ways():
    devices = {"grid": grid(-0.1, sell_price=-0.1), "battery": storage(start_soc=1, min_soc=1)}
    assert cost(devices | {"hybrid": inverter(5, "battery", efficiency=0.9)}) == 0


def test_only_the_net_flow_pays_the_inverters_losses():
    """9 kWh of sun go into the battery without loss, and 8.1 come out at the bus."""
    devices = HOME | {"roof": renewable("pv"), "battery": empty(max_power=10)}
    devices["hybrid"] = inverter(10, "roof", "battery", efficiency=0.9)
    assert cost(devices, price=0.3, pv=hours(0, h12=9), load=hours(0, h18=10)) == pytest.approx(1.9 * 0.3)


def test_a_load_and_a_car_can_be_on_the_dc_side():
    car = {"type": "vehicle", "arrival": "01:00", "departure": "06:00", "energy": 9, "max_power": 11}
    devices = HOME | {"car": car, "hybrid": inverter(5, "house", "car", efficiency=0.8)}
    # The two cheap hours pass 4 kW each, of which the house takes 1.
    assert cost(devices, price=NIGHT, load=1) == pytest.approx((8 * 0.1 + 25 * 0.3) / 0.8)


def test_a_reserve_is_held_within_the_inverters_rating():
    devices = {"house": load(2), "unit": generator(2), "battery": storage(100, 10)}

    def holds(rating):
        case = plant(devices | {"hybrid": inverter(rating, "battery", efficiency=0.9)})
        return plan(case, controller={"name": "reserve", "reserve": 3}).schedule.assurance.holds

    assert (holds(3.01), holds(2.99)) == (True, False)


def test_a_line_carries_the_inverters_ac_power():
    devices = {"grid": grid(sell_price=0.1, bus=1), "roof": renewable(10, bus=2)}
    devices["hybrid"] = inverter(9, "roof", efficiency=0.8)
    table = plan(plant(devices, network=one_line(0.1, max_power=4))).table
    assert table[["roof", "hybrid.delivered"]].iloc[0].tolist() == pytest.approx([5, 4], rel=2e-3)


@pytest.mark.slow
def test_a_search_among_close_choices_stops_within_its_share_of_the_energys_worth():
    devices, series = random_home(3)
    case = plant(devices, series, step="30min")
    hourly, day = cheapest_day(devices, series), series.loc[DAY]
    worth = (day["load"] + day["pv"]).sum() * day["buy"].abs().mean()
    result = plan(case, solver={"gap": 0.01})
    assert result.summary["status"] == "optimal"
    assert result.cost <= hourly + 0.01 * worth


def test_a_search_that_runs_out_of_time_still_parts_the_flows_that_it_had_not_guarded(monkeypatch):
    solve = mixed_integer.solve_linear

    def only_one_search(form, budget, binaries=None, *arguments, **keys):
        if binaries is None:
            return solve(form, budget)
        monkeypatch.setattr(mixed_integer, "_with_modes", None)
        return replace(solve(form, budget, binaries, *arguments, **keys), timed_out=True)

    monkeypatch.setattr(mixed_integer, "solve_linear", only_one_search)
    devices, series = random_home(3)
    result = plan(plant(devices, series))
    assert (result.summary["status"], result.summary["violations"]) == ("time_limit", 0)
    assert result.cost == pytest.approx(cheapest_day(devices, series), abs=0.1)


def test_curtailing_has_a_price():
    devices = {"grid": grid(0.3, sell_price=-0.05), "roof": renewable("pv", curtail_cost=0.1, energy_cost=0.01)}
    assert cost(devices, pv=hours(0, h10=5, h11=5)) == pytest.approx(10 * 0.06)


def test_the_dearer_plant_is_curtailed_and_standby_costs_nothing_more():
    devices = {"grid": grid(0.3), "house": load(3), "own": renewable("pv"), "hired": renewable("pv", energy_cost=0.2)}
    assert cost(devices, pv=hours(2, h0=-1)) == pytest.approx(23 * 0.2 + 5 * 0.3)


def test_a_heat_pump_prefers_the_warm_hours():
    devices = {"grid": grid("price"), "pump": heat_pump("cop"), **HEATING}
    columns = {"price": np.where(np.arange(24) < 6, 0.24, 0.3), "heat": hours(0, h19=6, h20=6)}
    assert cost(devices, cop=hours(2, h12=4, h13=4, h14=4), **columns) == pytest.approx(12 / 4 * 0.3)


def test_unserved_heat_is_priced_at_the_lowest_efficiency():
    case = plant({"grid": grid(0.3), "pump": heat_pump("cop"), **HEATING}, known(cop=hours(4, h3=2), heat=1))
    assert case.unserved_prices["heat"] == pytest.approx(10 * 0.3 / 2)


BEHIND = {"battery": storage(), "hybrid": inverter(5, "battery")}
ENGINE = {"type": "converter", "input": "heat", "output": "electricity", "efficiency": 0.4, "max_power": 1}


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        (BEHIND | {"other": inverter(5, "battery")}, '"battery" is in both hybrid.devices and other.devices'),
        (BEHIND | {"hybrid": inverter(5, "batery")}, 'there is no "batery"; did you mean "battery"'),
        (BEHIND | {"hybrid": inverter(5, "battery", "battery")}, 'names "battery" twice'),
        (BEHIND | {"hybrid": inverter(5, "grid")}, '"grid" is of type grid'),
        (BEHIND | {"battery": storage(max_apparent_power=5)}, "DC side, where battery.max_apparent_power does not"),
        (BEHIND | {"battery": storage(carrier="heat")}, "DC side, where battery.carrier does not apply"),
        ({"battery": storage(bus=1), "hybrid": inverter(5, "battery", bus=2)}, 'bus is "2", and battery.bus is "1"'),
        ({"b": storage(min_soc="share", max_soc=0.5)}, "min_soc is 0.8 at 2025-01-14 03:00.*above max_soc"),
        ({"b": storage(max_soc="share", end_soc=0.5)}, "max_soc is 0.2 at 2025-01-14 23:00.*end_soc is 0.5"),
        ({"b": storage(min_soc="cop")}, "min_soc is 2 at .* at most 1"),
        ({"b": storage(min_soc={"value": 80})}, "min_soc is a share of the capacity, so it cannot be 80"),
        ({"b": storage(min_soc="pv_kw")}, '"pv_kw" is in kW, and this key has no unit'),
        ({"b": storage(min_soc=1.5)}, r"devices.b.min_soc: must be less than or equal to 1, not 1.5$"),
        ({"b": storage(min_soc={"colum": "share"})}, 'devices.b.min_soc: unknown key "colum"'),
        ({"b": storage(max_charge_power="pv_kw")}, "max_charge_power is -1 at .* must not be negative"),
        ({"b": storage(max_charge_power=-1)}, "devices.b.max_charge_power: must be greater than or equal to 0"),
        ({"b": storage(carrier="heat", charge_from_grid=False)}, "charge_from_grid does not apply to the carrier heat"),
        ({"b": storage(hub="h", discharge_to_grid=False)}, "discharge_to_grid is about the grid's meter, and hub"),
        ({"pump": heat_pump({"column": "pv_kw", "scale": 1}), **HEATING}, "efficiency is -1 at .* must be above 0"),
        ({"pump": heat_pump("cop"), "engine": ENGINE}, "creates energy"),
    ],
)
def test_a_contradiction_is_refused(devices, message):
    with pytest.raises(CaseError, match=message):
        plant({"grid": grid()} | devices, twice(share=hours(0.2, h3=0.8), cop=hours(2, h12=3), pv_kw=-1, heat=1))
