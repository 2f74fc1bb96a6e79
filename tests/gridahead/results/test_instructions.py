import pytest

import gridahead
from tests.helpers import DAY, generator, grid, hours, load, plan, plant, renewable, storage, twice

NIGHT = hours(0.2, h2=0.1, h3=0.11, h22=0.5, h23=0.5)
WASHER = {"type": "appliance", "kind": "uninterruptible", "power": 2, "duration": "1h", "window": "00:00-06:00"}


def test_a_day_in_words_and_what_it_would_cost_otherwise():
    battery = storage(10, 5, start_soc=0, wear_cost=0.15)
    devices = {"grid": grid("price"), "load": load(4), "<b>": battery, "washer": WASHER}
    result = plan(plant(devices, twice(price=NIGHT)))
    assert list(map(str, result.instructions)) == [
        "02:00 to 04:00: charge <b> from the grid to 80 %",
        "02:00 to 03:00: run washer, for 2 kWh",
        "22:00 to 24:00: discharge <b> to 0 %",
    ]
    # The load alone costs 4 * 5.21. At rest the washer starts at midnight, and the rule leaves it as planned.
    assert result.alternative_costs == pytest.approx({"idle": 20.84 + 0.4, "rule": 20.84 + 0.2})
    assert result.details.splitlines()[:2] == [
        "It would cost 21.24 EUR with the battery at rest and every job started at once, "
        "and 21.04 EUR under the self-consumption rule.",
        "  02:00 to 04:00: charge <b> from the grid to 80 %",
    ]
    assert "02:00 to 04:00: charge &lt;b&gt; from the grid to 80 %" in result.files()["report.html"]


def test_charge_that_the_rule_uses_up_is_no_saving():
    result = plan(plant({"grid": grid(0.2), "load": load(1), "battery": storage()}))
    assert result.alternative_costs == pytest.approx({"idle": 4.8, "rule": 4.8})
    assert result.instructions == []


def test_an_alternative_buys_its_own_import_ahead():
    meter = grid("price", imbalance={"short_price": 9, "long_price": 0})
    result = plan(plant({"grid": meter, "load": load(4), "battery": storage(start_soc=0)}, twice(price=NIGHT)))
    assert result.alternative_costs == pytest.approx({"idle": 20.84, "rule": 20.84})


def test_a_schedule_that_pays_for_imbalance_is_not_compared(tmp_path):
    meter, state = grid(imbalance={"short_price": 9, "long_price": 0}), tmp_path / "state.json"
    plan(plant({"grid": meter, "load": load(4), "battery": storage(start_soc=0)}), state=state)
    grown = plant({"grid": meter, "load": load(5), "battery": storage(start_soc=0)})
    result = plan(grown, now=f"{DAY} 00:00", state=state)
    assert result.cost == pytest.approx(4 * (4 * 0.2 + 9))
    assert result.alternative_costs == {}


def test_an_alternative_that_breaks_a_limit_has_no_cost():
    devices = {"grid": grid(max_import=3), "load": load("load"), "battery": storage(start_soc=0)}
    result = plan(plant(devices, twice(load=hours(1, h18=5))))
    assert (result.alternative_costs, result.comparison) == ({}, "")


def test_units_and_curtailment_on_an_island():
    devices = {"load": load("load"), "pv": renewable("pv"), "unit": generator()}
    result = plan(plant(devices, twice(load=hours(0, h6=2, h7=3, h12=1), pv=hours(0, h12=5))))
    assert result.details == "  06:00 to 08:00: run unit at 2 to 3 kW\n  12:00 to 13:00: curtail pv by 4 kWh"


def test_a_window_of_several_days_names_them():
    case = plant({"grid": grid(0.2), "load": load(1), "battery": storage()})
    result = gridahead.dispatch(case, now=f"{DAY} 22:00", controller="rule", report=False)
    assert list(map(str, result.instructions)) == ["22:00 to 24:00: let battery cover the load and take any surplus"]
    result = gridahead.dispatch(case, now=f"{DAY} 22:00", solver={"time_limit": 0})
    assert [instruction.period for instruction in result.instructions] == ["Wed 22:00 to Fri 22:00"]
