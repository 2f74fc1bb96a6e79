"""The prices that a case does not state: of unserved energy, and of charge that is missing at a backtest's end."""

import datetime as dt

import pytest

import gridahead
from gridcore.devices import StorageState
from gridcore.simulation.simulator import Simulator
from tests.helpers import DAY, frame, generator, grid, load, plant, renewable, storage


def supply(carrier, price):
    return {"type": "supply", "carrier": carrier, "buy_price": price}


def converter(source, output, efficiency, **keys):
    return {"type": "converter", "input": source, "output": output, "efficiency": efficiency, "max_power": 50, **keys}


HYDROGEN = {"bottles": supply("hydrogen", 3), "lab": load(1, carrier="hydrogen", shed_cost=9)}
LOOP = {"stack": converter("electricity", "hydrogen", 0.5), "cell": converter("hydrogen", "electricity", 0.5)}
CHP = {"gas": supply("gas", 0.08), "chp": converter("gas", "electricity", 0.4, byproducts={"heat": 0.4})}


@pytest.mark.parametrize(
    ("devices", "prices"),
    [
        ({"grid": grid(0.25), **HYDROGEN}, {"electricity": 2.5, "hydrogen": 90}),
        ({"grid": grid(0.25), **LOOP}, {"electricity": 2.5, "hydrogen": 5}),
        ({**CHP, "rooms": load(5, carrier="heat")}, {"electricity": 2, "gas": 0.8, "heat": 1}),
        ({"unit": generator(40, 0.3, start_cost=24, running_cost=1)}, {"electricity": 3}),
        ({"unit": generator(1e6, 0, running_cost=4)}, {"electricity": 10 * 4 / 20}),
        ({"unit": generator(10, 0, quadratic_cost=0.01, start_cost=48)}, {"electricity": 10 * (0.2 + 2 / 10)}),
        ({"pv": renewable(30), "battery": storage()}, {"electricity": 10}),
        ({"grid": grid(-0.1, max_import=5)}, {"electricity": 10}),
    ],
)
def test_unserved_energy_is_priced_by_the_sources_of_its_own_carrier(devices, prices):
    assert plant({"house": load(20), **devices}).unserved_prices == pytest.approx(prices)


def test_a_stated_price_holds_for_every_carrier_and_the_last_resort_follows_the_unit():
    assert set(plant({"grid": grid(), **HYDROGEN}, unserved_price=7).unserved_prices.values()) == {7}
    assert plant({"house": load(2), "pv": renewable(1)}, power_unit="MW").unserved_price == 10_000


def test_each_carrier_that_is_short_pays_its_own_price():
    gas = {"gas": supply("gas", 0.05) | {"max_power": 4}, "oven": load(6, carrier="gas")}
    case = plant({"grid": grid(0.3, max_import=7), "house": load(10), **gas})
    simulator, day = Simulator(case), case.fixed_conditions(case.day_steps(dt.date.fromisoformat(DAY)))
    costs = dict(zip(case.devices, simulator.step(simulator.initial_state(), day, 0, {}).costs, strict=True))
    assert (costs["house"], costs["oven"]) == pytest.approx((3 * 3, 2 * 0.5))


@pytest.mark.parametrize(
    ("devices", "carrier", "price"),
    [
        ({"grid": grid(0.25), **HYDROGEN}, "electricity", 0.25),
        ({"grid": grid(0.25), **HYDROGEN}, "hydrogen", 3),
        ({"grid": grid(0.25), **LOOP}, "hydrogen", 0.5),
        ({"grid": grid(0.3), "pump": converter("electricity", "heat", 3)}, "heat", 0.1),
        ({**CHP, "rooms": load(5, carrier="heat")}, "electricity", 0.2),
        ({"unit": generator(40, 0, quadratic_cost=0.01)}, "electricity", 0.4),
    ],
)
def test_missing_charge_is_billed_at_the_price_of_its_own_carrier(devices, carrier, price):
    case = plant({"house": load(20), "store": storage(carrier=carrier), **devices})
    simulator, day = Simulator(case), case.fixed_conditions(case.day_steps(dt.date.fromisoformat(DAY)))
    state = {**simulator.initial_state(), "store": StorageState(0.1)}
    assert simulator.closing_cost(state, day) == pytest.approx(4 * price)


def test_a_battery_that_ends_empty_does_not_pay_for_hydrogen():
    devices = {"grid": grid(0.25), "house": load(2), "battery": storage(), **HYDROGEN}
    rows = gridahead.backtest(plant(devices), day=DAY, days=1, controllers=["rule"]).rows
    assert rows["cost"].tolist() == pytest.approx([24 * (2 * 0.25 + 3)] * len(rows))


def test_a_blackout_costs_more_than_the_unit_that_was_left_off():
    devices = {"house": load("load"), "unit": generator(40, 0, quadratic_cost=0.01, running_cost=2)}
    case = plant(devices, frame({"load": [0] * 24 + [30] * 24}))
    costs = gridahead.backtest(case, day=DAY, days=1, controllers=["plan"]).rows["cost"]
    assert costs["perfect"] == pytest.approx(24 * (9 + 2))
    assert costs["plan"] == pytest.approx(24 * 30 * 10 * (2 * 0.01 * 30 + 2 / 30))


@pytest.mark.parametrize(
    ("device", "cost"),
    [(renewable("power"), -40 * 0.1 + 15 * 0.13), (load("power"), 40 * 0.3 - 15 * 0.2)],
    ids=["seller", "buyer"],
)
def test_imbalance_prices_between_the_day_ahead_ones_are_billed_as_stated(device, cost):
    market = grid(0.3, sell_price=0.1, imbalance={"short_price": 0.13, "long_price": 0.2})
    case = plant({"grid": market, "site": device}, frame({"power": [40] * 24 + [25] * 24}))
    costs = gridahead.backtest(case, day=DAY, days=1, controllers=["plan"]).rows["cost"]
    assert costs[["plan", "naive"]].tolist() == pytest.approx([24 * cost] * 2)
