"""Costs that break ties change no bill, however high some other price is."""

import numpy as np
import pytest

import gridahead
from tests.helpers import DAY, generator, grid, hours, load, plan, plant, renewable, storage, twice

BATTERY = storage(10, 5, start_soc=0)
NIGHT = hours(0.21, h1=0.2, h2=0.2)
#: 12 kWh are bought in the two cheap hours, and 12 in the others.
SHIFTED = 12 * 0.2 + 12 * 0.21
DEAR = {
    "a spike": ({}, NIGHT + 1e4 * hours(0, h19=1)),
    "an evening of spikes": ({}, NIGHT + 500 * (np.arange(24) >= 16)),
    "a unit": ({"backup": generator(5, 1e5)}, NIGHT),
    "a gas supply": ({"gas": {"type": "supply", "carrier": "gas", "buy_price": 900}}, NIGHT),
    "a short price": ({"grid": grid("price", imbalance={"short_price": 5000, "long_price": 0})}, NIGHT),
}


@pytest.mark.parametrize("dear", DEAR)
def test_a_high_price_leaves_a_small_arbitrage_in_place(dear):
    devices, price = DEAR[dear]
    case = plant({"grid": grid("price"), "house": load(1), "battery": BATTERY, **devices}, twice(price=price))
    assert plan(case).cost == pytest.approx(SHIFTED, rel=1e-5)


def test_so_it_does_in_every_run_of_a_backtest():
    case = plant({"grid": grid("price"), "house": load(1), "battery": BATTERY}, twice(price=DEAR["a spike"][1]))
    rows = gridahead.backtest(case, day=DAY, days=1, controllers=["deterministic", "stochastic", "mpc"]).rows
    assert rows["cost"].drop("idle").tolist() == pytest.approx(6 * [SHIFTED], rel=1e-4)


def test_a_plant_that_never_buys_sells_at_its_best_hours():
    devices = {"grid": grid(4000, sell_price="price"), "roof": renewable("pv"), "battery": BATTERY}
    case = plant(devices, twice(price=hours(0.1, h18=0.11), pv=hours(0, h12=5)))
    assert plan(case).cost == pytest.approx(-5 * 0.11, rel=1e-5)


def test_an_island_cycles_its_battery_beside_a_dear_standby():
    units = {"base": generator(2, 0.2), "peaker": generator(5, 0.21), "standby": generator(50, 2000)}
    case = plant({"town": load("load"), "battery": BATTERY, **units}, twice(load=hours(1, h18=6)))
    assert plan(case).cost == pytest.approx(29 * 0.2, rel=1e-5)


def test_a_dear_unit_still_runs_before_a_limit_is_broken():
    devices = {"grid": grid(0.1, max_import=5), "town": load("load"), "standby": generator(3, 1e5)}
    case = plant(devices, twice(load=hours(1, h18=7, h19=9)))
    table = gridahead.backtest(case, day=DAY, days=1, controllers=["plan"]).operations["perfect"].plans
    assert next(iter(table.values())).schedule.table["standby"].iloc[18:20].tolist() == pytest.approx([2, 3])
