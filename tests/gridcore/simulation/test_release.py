"""Caps and shedding that were set for another day than the one that comes."""

import numpy as np
import pytest

import gridahead
from tests.helpers import DAY, frame, generator, grid, load, one_line, plant, renewable, storage

HOUSE, ROOF = load("load"), renewable(50)
GAS = {"type": "supply", "carrier": "gas", "buy_price": 0.08}
BOILER = {"type": "converter", "input": "gas", "output": "heat", "efficiency": 0.8, "max_power": 20}


def surprised(devices, forecast, actual, **keys):
    """Return a case whose column `load` is `forecast` on the day before DAY, and then `actual`."""
    return plant(devices, frame({"load": [forecast] * 4 + [actual] * 4}, step="6h"), step="6h", **keys)


def first_step(devices, forecast, actual, run="plan", **keys):
    result = gridahead.backtest(surprised(devices, forecast, actual, **keys), day=DAY, days=1, controllers=[run])
    happened = result.operations[run].happened
    assert not happened.violations
    return happened.table.iloc[0]


@pytest.mark.parametrize(
    ("others", "made"),
    [
        ({"grid": grid(max_export=0)}, 30),
        ({"grid": grid(sell_price=0.1, max_export=5)}, 35),
        ({"grid": grid(sell_price=-0.1)}, 30),
        ({"grid": grid(-0.1, sell_price=-0.2, max_import=4)}, 26),
        ({"grid": grid(-0.1, sell_price=-0.2)}, 0),  # it is paid to import
        ({"unit": generator(40)}, 30),
        ({"grid": grid(max_export=0, imbalance={"short_price": 0.4, "long_price": 0})}, 30),
    ],
)
def test_a_cap_yields_to_a_higher_load(others, made):
    assert first_step({"house": HOUSE, "roof": ROOF, **others}, 10, 30)["roof"] == pytest.approx(made, abs=1e-3)


def test_renewables_share_what_is_released_and_a_battery_is_spared():
    devices = {"house": HOUSE, "a": renewable(20), "b": renewable(20), "battery": storage(100, start_soc=1)}
    row = first_step(devices, 10, 36)
    assert (row["a"] + row["b"], row["battery"]) == pytest.approx((36, 0), abs=1e-3)


def test_a_cap_behind_a_hub_yields_to_the_hubs_meter():
    hub = {"type": "hub", "buy_price": 0.3, "sell_price": -0.1}
    devices = {"grid": grid(sell_price=0.1), "works": hub, "other": load(40)}
    inside = {"house": HOUSE | {"hub": "works"}, "roof": ROOF | {"hub": "works"}}
    assert first_step(devices | inside, 10, 30)["roof"] == pytest.approx(30, abs=1e-3)


@pytest.mark.parametrize(
    ("others", "shed_cost", "actual", "shed"),
    [
        ({"grid": grid(max_import=20)}, 5, 15, 0),
        ({"grid": grid(max_import=20)}, 5, 24, 4),
        ({"grid": grid(0.5)}, 0.3, 15, 15),  # energy costs more than the load is worth
        ({"grid": grid(0.5, sell_price=0.1), "roof": renewable(20)}, 0.3, 24, 4),
        ({"grid": grid(peak_price=1000), "base": load("night")}, 5, 12, 0),
        ({"unit": generator(20)}, 5, 24, 4),
        ({"unit": generator(20), "dear": generator(20, 9)}, 5, 15, 0),
    ],
)
def test_shedding_yields_to_a_lower_load(others, shed_cost, actual, shed):
    series = frame({"load": [30] * 4 + [actual] * 4, "night": [0, 0, 0, 20] * 2}, step="6h")
    case = plant({"house": load("load", shed_cost=shed_cost), **others}, series, step="6h")
    table = gridahead.backtest(case, day=DAY, days=1, controllers=["plan"]).operations["plan"].happened.table
    assert table["house.shed"].iloc[0] == pytest.approx(shed, abs=1e-3)
    if "base" in others:
        assert table["grid"].max() == pytest.approx(20, abs=1e-3)


def test_the_dearest_load_is_served_first_and_none_by_a_dearer_unit():
    loads = {"house": HOUSE, "cheap": load(6, shed_cost=1), "dear": load(6, shed_cost=2)}
    row = first_step({"grid": grid(max_import=20), **loads}, 20, 12)
    assert (row["dear.shed"], row["cheap.shed"]) == pytest.approx((0, 4), abs=1e-3)
    row = first_step({"unit": generator(40, 1.5), **loads}, 20, 12)
    assert (row["unit"], row["cheap.shed"]) == pytest.approx((18, 6), abs=1e-3)


def test_caps_and_shedding_of_heat_yield_too():
    rooms, plant_room = load("load", carrier="heat"), {"gas": GAS, "boiler": BOILER}
    row = first_step({"rooms": rooms, "collector": renewable(25, carrier="heat"), **plant_room}, 10, 30)
    assert (row["collector.heat"], row["boiler.heat"]) == pytest.approx((25, 5), abs=1e-3)
    row = first_step({"rooms": rooms | {"shed_cost": 1}, **plant_room}, 30, 24)
    assert (row["rooms.shed"], row["boiler.heat"]) == pytest.approx((4, 20), abs=1e-3)


@pytest.mark.parametrize(
    ("limits", "rating", "made"),
    [({"max_export": 0}, None, 30), ({}, 15, 15), ({"max_export": 0}, 15, 10)],
    ids=["for the meter", "for the line", "the line would break"],
)
def test_on_a_network_a_cap_yields_only_if_it_is_for_the_meter(limits, rating, made):
    devices = {"grid": grid(sell_price=0.1, bus=1, **limits), "house": HOUSE | {"bus": 1}, "roof": ROOF | {"bus": 2}}
    assert first_step(devices, 10, 30, network=one_line(0.1, max_power=rating))["roof"] == pytest.approx(made, abs=0.05)


@pytest.mark.parametrize("run", ["deterministic", "mpc", "stochastic", "robust"])
def test_no_controller_curtails_while_it_buys_or_sheds_within_the_limit(run):
    odd = np.arange(48 * 4) // 24 % 2 == 1
    series = frame({"load": np.where(odd, 30, 10), "pump": np.where(odd, 15, 30)}, start="2025-01-08")
    for devices, cost in (
        ({"grid": grid(0.3, max_export=0), "house": HOUSE, "roof": ROOF}, 0),
        ({"grid": grid(0.3, max_import=20), "pump": load("pump", shed_cost=5)}, 24 * 15 * 0.3),
    ):
        result = gridahead.backtest(plant(devices, series, step="2h"), day=DAY, days=1, controllers=[run])
        assert result.rows.loc[[run, "naive"], "cost"].tolist() == pytest.approx([cost] * 2, abs=1e-3)


def test_mpc_serves_a_load_from_the_sun_that_it_would_not_buy_for():
    devices = {"grid": grid(0.5, sell_price=0.1), "house": load("load", shed_cost=0.3), "roof": renewable(20)}
    row = first_step(devices | {"battery": storage(1, wear_cost=1)}, 30, 24, "mpc")
    assert (row["house.shed"], row["grid"]) == pytest.approx((4, 0), abs=1e-3)


def test_an_inverter_is_told_the_export_limit_in_place_of_a_cap():
    case = surprised({"grid": grid(sell_price=0.1, max_export=5), "house": HOUSE, "roof": ROOF}, 10, 30)
    (order,) = gridahead.dispatch(case, day=DAY).orders["devices"]["roof"]
    assert (order["power"], order["max_export"]) == (None, 5)
