"""Confidences and uncertainty sets in heat, cooling and gas."""

from statistics import NormalDist

import numpy as np
import pytest

from gridahead import backtest, dispatch
from optimization.robust.uncertainty_set import SetSettings, choose_axes
from tests.helpers import DAY, frame, grid, load, plant, renewable, storage

GAS = {"type": "supply", "carrier": "gas", "buy_price": 0.08}
#: How far the 95 % quantile of a demand of 100 with a deviation of 10 lies above it.
MARGIN = 10 * NormalDist().inv_cdf(0.95)
CHANCE = {"name": "chance", "form": "normal", "count": 4000}


def scattered(carrier, column="demand"):
    power = {"column": column, "distribution": {"name": "normal", "spread": 0.1, "persistence": "0h"}}
    return load(power, carrier=carrier)


def converter(source, output, efficiency, max_power, **keys):
    return {
        "type": "converter",
        "input": source,
        "output": output,
        "efficiency": efficiency,
        "max_power": max_power,
        **keys,
    }


def site(devices, demand=(100,) * 8):
    return plant(devices, frame(dict.fromkeys(("demand", "b", "c", "d"), demand), step="6h"), step="6h")


@pytest.mark.parametrize(
    ("carrier", "sources", "price"),
    [
        ("gas", {"gas": GAS}, 0.08),
        ("heat", {"gas": GAS, "boiler": converter("gas", "heat", 0.8, 200)}, 0.1),
        ("cooling", {"grid": grid(0.2), "chiller": converter("electricity", "cooling", 4, 200)}, 0.05),
    ],
)
def test_the_cases_of_an_interval_have_each_carrier_at_its_quantile(carrier, sources, price):
    controller = CHANCE | {"name": "interval", "intervals": []}
    summary = dispatch(site({"user": scattered(carrier), **sources}), day=DAY, controller=controller).summary
    assert summary["worst_case_cost"] == pytest.approx(24 * (100 + MARGIN) * price, rel=0.01)


BOILERS = {
    "rooms": scattered("heat"),
    "gas": GAS,
    "main": converter("gas", "heat", 0.8, 105),
    "standby": converter("gas", "heat", 0.8, 50, running_cost=1),
}


def test_chance_keeps_a_boiler_ready_for_the_error_in_heat():
    result = dispatch(site(BOILERS), day=DAY, controller=CHANCE)
    assert result.table["standby.on"].all()
    assert result.summary["largest_reserves"] == {"heat": pytest.approx(MARGIN, rel=0.06)}
    assert "reserve.heat" in result.files()["reserve.csv"].splitlines()[0]
    assert not dispatch(site(BOILERS), day=DAY, controller=CHANCE | {"confidence": 0.6}).table["standby.on"].any()


def test_a_cold_day_within_the_confidence_is_served():
    case = site(BOILERS, demand=[100] * 4 + [112] * 4)
    unserved = backtest(case, day=DAY, days=1, controllers=["chance", "interval", "plan"]).rows["unserved_energy"]
    assert unserved[["chance", "interval", "plan"]].tolist() == pytest.approx([0, 0, 24 * 7])


def extraction_chp(most_heat):
    corners = [[40, 0], [90, 0], [90, most_heat], [80, most_heat]]
    return {
        "type": "converter",
        "input": "gas",
        "output": "electricity",
        "efficiency": 0.3,
        "region": {"heat": corners},
    }


@pytest.mark.parametrize(
    ("sources", "holds"),
    [
        ({"gas": GAS | {"max_power": 150}, "unit": converter("gas", "heat", 0.8, 200)}, True),
        ({"gas": GAS | {"max_power": 140}, "unit": converter("gas", "heat", 0.8, 200)}, False),
        ({"grid": grid(max_import=30), "unit": converter("electricity", "heat", 4, 200)}, True),
        ({"grid": grid(max_import=28), "unit": converter("electricity", "heat", 4, 200)}, False),
        ({"gas": GAS, "unit": converter("gas", "heat", 1, 100), "tank": storage(400, 20, carrier="heat")}, True),
        (
            {"gas": GAS, "grid": grid(), "unit": converter("gas", "electricity", 0.4, 120, byproducts={"heat": 0.4})},
            True,
        ),
        ({"gas": GAS, "grid": grid(), "unit": extraction_chp(120)}, True),
        ({"gas": GAS, "grid": grid(), "unit": extraction_chp(110)}, False),
    ],
)
def test_a_reserve_of_heat_counts_only_with_the_input_that_it_needs(sources, holds):
    result = dispatch(site({"rooms": scattered("heat"), **sources}), day=DAY, controller=CHANCE)
    assert ("not_guaranteed" not in result.flags) == holds
    assert holds or any("kW of heat at 2025-01-15" in warning for warning in result.warnings)


def test_a_robust_set_gives_each_carrier_its_own_axis_while_they_fit():
    loads = {"rooms": scattered("heat"), "a": load("b"), "b": load("c"), "pv": renewable("d")}
    case = site({"grid": grid(), "pump": converter("electricity", "heat", 4, 200), **loads})
    varying = np.ones(4, dtype=bool)
    assert list(choose_axes(case, SetSettings(), varying)) == ["heat load", "load", "renewable"]
    assert list(choose_axes(case, SetSettings(blocks=3), varying)) == ["load", "renewable"]
