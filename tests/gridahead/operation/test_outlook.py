import numpy as np
import pytest

import gridahead
from optimization.schedulers.deterministic import Scheduler
from optimization.schedulers.mpc import MpcScheduler
from tests.helpers import DAY, generator, grid, hours, load, one_line, plant, storage, twice

#: A short peak late in each day, which a coarse step averages away.
PEAKY = twice(load=hours(300, h21=1100))


def outlook(devices, now="00:00", **keys):
    return gridahead.dispatch(plant(devices, PEAKY, **keys), now=f"{DAY} {now}", controller={"paths": 1})


def test_later_steps_keep_the_traded_position_and_pay_no_imbalance_before_there_is_one():
    result = outlook({"grid": grid(0.3, imbalance={"short_price": 0.9, "long_price": 0}), "house": load("load")})
    table = result.table
    assert table["grid.position"][:24].tolist() == pytest.approx(result.plan.columns["grid.position"].tolist())
    assert np.ptp(table["grid"][24:]) > 700
    assert result.cost == pytest.approx(0.3 * table["grid"].sum())


def test_later_steps_keep_a_voltage_limit_that_the_battery_can_hold():
    devices = {"grid": grid(bus=1), "house": load("load", bus=2), "battery": storage(400, 400, bus=2, wear_cost=0.01)}
    result = outlook(devices, network=one_line(5, min_voltage=0.95))
    assert "limit_broken" not in result.flags
    # The line alone carries 950 kW at 0.95 per unit.
    assert (result.table["battery"][result.table["house"] < -1000] > 149).sum() == 2


def test_later_steps_start_the_units_that_an_island_needs():
    units = {name: generator(800, min_power=100, running_cost=5) for name in ("first", "second")}
    assert outlook({"house": load("load"), **units}, "22:00").schedule.violations == ()


def test_a_limit_that_cannot_be_kept_later_is_still_flagged():
    assert "limit_broken" in outlook({"grid": grid(max_import=1000), "house": load("load")}).flags


@pytest.mark.parametrize(
    ("controller", "kind", "method", "modes"),
    [
        ("mpc", Scheduler, "_program", ["self_consumption"]),
        ("mpc", MpcScheduler, "_later", ["charge", "self_consumption"]),
        ("deterministic", Scheduler, "decide", ["charge", "discharge"]),
    ],
)
def test_running_out_of_memory_leads_to_the_fallback(monkeypatch, controller, kind, method, modes):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(kind, method, exhausted)
    tariff = {"value": 0.5, "periods": [{"from": "00:00", "to": "01:00", "price": 0.1}]}
    case = plant({"grid": grid(tariff), "house": load(2), "battery": storage(start_soc=0)})
    result = gridahead.dispatch(case, now=f"{DAY} 00:00", controller=controller)
    assert (result.summary["status"], result.flags) == ("fallback", ("solver_failed",))
    assert "the memory ran out" in result.warnings[0]
    assert [order["mode"] for order in result.orders["devices"]["battery"]][:2] == modes
