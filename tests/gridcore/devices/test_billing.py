"""The grid's bill in the simulator, for given flows."""

import numpy as np
import pandas as pd
import pytest

from gridcore.errors import CaseError
from gridcore.simulation.simulator import Simulator
from tests.helpers import frame, grid, load, plant
from tests.tariffs import bill_of, random_tariff


def billed(flows, start="2025-01-15", step="1h", zone="UTC", price=0, **keys):
    """Return the case, the conditions and the schedule of a site that imports these flows."""
    series = frame({"flow": flows}, start, step, zone)
    case = plant({"grid": grid(price, **keys), "site": load("flow")}, series, step=step, timezone=zone)
    conditions = case.with_columns(case.fixed_conditions(series.index), {"flow": series["flow"].to_numpy()})
    simulator = Simulator(case)
    return case, conditions, simulator.replay(simulator.initial_state(), conditions, [{}] * len(series))


def cost(*arguments, **keys):
    return billed(*arguments, **keys)[2].cost


@pytest.mark.parametrize("seed", range(12))
def test_the_steps_add_up_to_the_bill_of_random_tariffs(seed):
    random = np.random.default_rng(seed)
    tariff, flows = random_tariff(random, 3), random.uniform(-12, 16, 8 * 40) * np.linspace(1.5, 0.5, 8 * 40)
    price = {"value": 0.2, "periods": [{"from": "03:00", "to": "15:00", "price": 0.4}]} if "netting" in tariff else 0
    start = ("2024-12-27", "2025-01-28")[seed % 2]
    case, conditions, schedule = billed(flows, start, "3h", price=price, sell_price=0.05 * bool(price), **tariff)
    prices = (conditions.values["grid"][key] for key in ("buy_price", "sell_price"))
    assert schedule.cost == pytest.approx(bill_of(tariff, pd.Series(flows, conditions.times), *prices, 3).sum())

    # Many steps at once leave the same registers, also from the middle of an interval.
    state, all_flows = case.billing.state(), case.grid_flows(conditions, flows)
    for part in (slice(77), slice(77, 319), slice(319, None)):
        state = case.billing.after(state, all_flows.part(part))
    registers = [case.billing.at(one, all_flows, -1) for one in (state, schedule.end_state["grid"])]
    assert registers[0] == pytest.approx(registers[1])


def test_an_interval_is_aligned_to_the_clock_and_counts_no_export():
    charge = {"price": 10, "interval": "15min"}
    assert cost([0, 0, 12, 12, 0, 0], step="5min", demand_charges=charge) == pytest.approx(40)
    assert cost([12, -12, 0, 0, 0, 0], step="5min", demand_charges=charge) == pytest.approx(40)
    # In Kolkata a quarter past five is a quarter to midnight in UTC.
    hourly = {"price": 10, "interval": "1h"}
    assert cost([0, 8, 8, 0], "2025-01-15 05:00", "15min", "Asia/Kolkata", demand_charges=hourly) == pytest.approx(40)


@pytest.mark.parametrize(("day", "steps"), [("2025-03-30", 23), ("2025-10-26", 25)])
@pytest.mark.parametrize("interval", ["1h", "2h", "day"])
def test_a_day_on_which_the_clock_changes_is_one_day_with_true_means(day, steps, interval):
    keys = {"standing_charge": 0.5, "demand_charges": {"price": 10, "interval": interval}}
    keys["tiers"] = {"period": "day", "steps": {"above": 20, "surcharge": 1}}
    assert cost([1] * 2 * steps, day, "30min", "Europe/Berlin", **keys) == pytest.approx(0.5 + 10 + steps - 20)


def test_a_step_counts_if_any_of_it_is_within_the_hours():
    assert cost([9, 3, 2, 9], demand_charges={"from": "01:30", "to": "03:00", "price": 1}) == 3


def test_a_holiday_is_no_weekday():
    charge = {"days": "mon-fri", "holidays": "DE", "price": 1}
    assert cost([9, 2], "2025-01-01", "24h", demand_charges=charge) == 2


def test_a_ratchet_looks_back_on_peaks_and_not_on_what_was_billed():
    flows = [10] * 31 + [2] * 28 + [1] * 31 + [1] * 30
    charge = {"price": 1, "ratchet": {"share": 0.8, "months": 1}}
    assert cost(flows, "2025-01-01", "24h", demand_charges=charge) == pytest.approx(10 + 8 + 1.6 + 1)
    charge = {"price": 1, "season": "jan,mar-apr", "ratchet": {"share": 0.8, "months": 2}}
    assert cost(flows, "2025-01-01", "24h", demand_charges=charge) == pytest.approx(10 + 0 + 8 + 1)


def test_a_yearly_charge_is_paid_once_in_each_year():
    assert cost([5] * 2 + [7] * 31 + [3], "2024-11-29", "24h", demand_charges={"price": 1, "period": "year"}) == 7 + 3


def test_what_netting_leaves_has_the_mean_price_of_its_direction():
    price = {"value": 0.4, "periods": [{"to": "01:00", "price": 0.1}]}
    assert cost([3, 1, -2], price=price, sell_price=0.05, netting="month") == pytest.approx(2 * 0.7 / 4)
    assert cost([-3, -1, 2], price=1, sell_price=price, netting="month") == pytest.approx(-2 * 0.7 / 4)


def test_a_peak_price_is_a_demand_charge_with_the_same_state():
    one, other = (billed([3, 5, 4], **keys)[2] for keys in ({"peak_price": 2}, {"demand_charges": [{"price": 2}]}))
    assert one.costs["grid"].tolist() == other.costs["grid"].tolist() == [6, 4, 0]
    assert one.end_state["grid"].stored() == other.end_state["grid"].stored() == {"month": "2025-01", "peak": 5}


def tiers(*aboves, period="day"):
    return {"tiers": {"period": period, "steps": [{"above": above, "surcharge": 0.1} for above in aboves]}}


def charge(**keys):
    return {"demand_charges": [{"price": 1, **keys}]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (tiers(10, 30, 20), "tiers: steps.2.above 20 must be more than steps.1.above 30"),
        (tiers(10, 10), "steps.1.above 10 must be more than steps.0.above 10"),
        (tiers(), "tiers.steps"),
        (tiers(1, period="week"), 'tiers.period: must be day or month or year, not "week"'),
        (charge(period="year", ratchet={"share": 0.8, "months": 3}), "ratchet .* period is year"),
        (charge(ratchet={"share": 80, "months": 3}), "ratchet.share"),
        (charge(**{"from": "16:30"}, interval="1h"), "from 16:30 lies within an interval of 1h"),
        (charge(interval="15min"), "demand_charges.0.interval 15min is no whole number of steps of 10min"),
        (charge(interval="7min"), "divide an hour"),
        (charge(interval=15), "a duration like 15min"),
        (charge(days="holiday"), "say which they are"),
        (charge(price=-1), "demand_charges.0.price"),
        ({"netting": "15min"}, "netting 15min is no whole number of steps"),
        ({"netting": ["month"]}, "netting: must be day or month or year or a duration"),
        ({"netting": "1h", "imbalance": {"short_price": 1, "long_price": 0}}, "netting .* imbalance"),
        ({"meter": "flwo"}, 'grid.meter: .* did you mean "flow"'),
    ],
)
def test_a_faulty_tariff_is_refused(keys, message):
    with pytest.raises(CaseError, match=message):
        billed([1, 1], step="10min", **keys)


def test_netting_is_refused_beside_a_hub():
    devices = {"grid": grid(netting="1h"), "shop": {"type": "hub", "buy_price": 1}, "oven": load(1, hub="shop")}
    with pytest.raises(CaseError, match=r"netting .* oven\.hub"):
        plant(devices)


def test_steps_that_are_too_long_for_an_interval_are_pointed_out():
    case, _, schedule = billed([1, 2], netting="15min", **charge(interval="15min"))
    assert schedule.cost == 2
    assert sum("steps of 1h" in note for note in case.notes) == 2
