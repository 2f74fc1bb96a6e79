import math

import numpy as np
import pandas as pd
import pytest

import gridahead
from gridcore.control.orders import StoreStep, closest_mode
from gridcore.devices import Storage
from tests.helpers import DAY, generator, grid, hours, load, plant, renewable, storage, twice, weather

OPEN = math.inf
STORE = Storage(capacity=10, max_power=5, min_soc=0.1, charge_efficiency=0.8, discharge_efficiency=0.5)


@pytest.mark.parametrize(
    ("band", "wanted", "meter", "order"),
    [
        ((-OPEN, OPEN), 1, {}, {"mode": "self_consumption", "min_soc": 0.1}),
        # 1 kW for an hour takes 2 kWh from the cells.
        ((-OPEN, 1), 0.5, {}, {"mode": "self_consumption", "min_soc": 0.3}),
        ((-OPEN, 0), 1, {}, {"mode": "hold"}),
        ((0, OPEN), -1, {}, {"mode": "no_charge", "min_soc": 0.1}),
        ((0, 1e-6), 1, {}, {"mode": "idle"}),
        ((-5, -5), -7, {}, {"mode": "charge", "power": -5, "target_soc": 0.9}),
        ((-OPEN, -2), 1, {}, {"mode": "charge", "power": -2, "target_soc": 0.66}),
        ((-OPEN, -2), -3, {}, {"mode": "hold"}),
        ((-1, OPEN), -3, {}, {"mode": "charge", "power": -1, "target_soc": 0.58}),
        ((1, OPEN), 0.2, {}, {"mode": "discharge", "power": 1, "target_soc": 0.3}),
        ((1, OPEN), 1.5, {}, {"mode": "no_charge", "min_soc": 0.1}),
        ((-OPEN, 0), 3, {"max_import": 4}, {"mode": "peak_shaving", "max_import": 4}),
        ((-OPEN, -2), 3, {"max_import": 4}, {"mode": "peak_shaving", "max_import": 4, "power": -2, "target_soc": 0.66}),
        ((-OPEN, 1), 3, {"max_import": 4}, {"mode": "peak_shaving", "max_import": 4}),
        ((-OPEN, OPEN), 3, {"max_import": 4}, {"mode": "self_consumption", "min_soc": 0.1}),
        ((-OPEN, OPEN), 1, {"target": 3}, {"mode": "peak_shaving", "max_import": 3, "power": -5, "target_soc": 0.9}),
        ((-OPEN, OPEN), 1, {"target": -3}, {"mode": "discharge", "power": 1, "target_soc": 0.3}),
    ],
)
def test_a_band_gets_the_closest_mode(band, wanted, meter, order):
    assert closest_mode(StoreStep(STORE, 1.0, *band, wanted, 0.5, **meter)) == order


def at(hour, day=DAY):
    return f"{day}T{hour:02d}:00:00+00:00"


def known(devices, **columns):
    """Return a case whose columns repeat each day, so that recent days foretell them."""
    return plant(devices, pd.concat([twice(**columns).shift(days, freq="D") for days in (-4, -2, 0, 2)]))


def test_a_cheap_night_is_one_order_to_charge():
    devices = {"grid": grid("price"), "load": load(1), "battery": storage(10, 5, start_soc=0)}
    orders = gridahead.dispatch(known(devices, price=hours(0.3, h2=0.1, h3=0.1)), now=at(2)).orders
    assert (orders["format"], orders["time"], orders["valid_until"]) == (1, at(2), at(2, "2025-01-17"))
    assert list(orders["devices"]) == ["battery"]
    first, second, *_ = orders["devices"]["battery"]
    assert first == {"from": at(2), "mode": "charge", "power": -5, "target_soc": 1}
    assert second == {"from": at(4), "mode": "self_consumption", "min_soc": 0}


def test_other_controllers_and_devices_have_orders():
    washer = {"type": "appliance", "kind": "uninterruptible", "power": 2, "duration": "1h", "window": "00:00-04:00"}
    devices = {
        "grid": grid("price", sell_price=-0.1),
        "load": load(3),
        "pv": renewable("pv"),
        "washer": washer,
        "unit": generator(2, 0.4, min_power=1),
        "battery": storage(1, 1, start_soc=0, wear_cost=0.05),
    }
    case = known(devices, price=hours(0.3, h0=0.1, h1=0.9), pv=hours(0, h3=9))
    orders = gridahead.dispatch(case, now=at(0), controller="deterministic").orders
    assert orders["valid_until"] == at(4)
    assert orders["devices"]["washer"] == [
        {"from": at(0), "power": 0, "on": False},
        {"from": at(3), "power": -2, "on": True},
    ]
    assert orders["devices"]["unit"] == [
        {"from": at(0), "power": 0, "on": False},
        {"from": at(1), "power": 2, "on": True},
        {"from": at(2), "power": 0, "on": False},
    ]
    assert orders["devices"]["pv"] == [{"from": at(0), "power": None}, {"from": at(3), "power": None, "max_export": 0}]
    assert orders["devices"]["battery"] == [
        {"from": at(0), "mode": "charge", "power": -1, "target_soc": 1},
        {"from": at(1), "mode": "discharge", "power": 1, "target_soc": 0},
        {"from": at(2), "mode": "idle"},
        {"from": at(3), "mode": "charge", "power": -1, "target_soc": 1},
    ]
    by_rule = gridahead.dispatch(case, now=at(0), controller="rule").orders["devices"]
    assert by_rule["battery"] == [{"from": at(0), "mode": "self_consumption", "min_soc": 0}]
    assert by_rule["pv"] == [{"from": at(0), "power": None}]


def inverter_power(order, net_load, soc, capacity, rating, efficiency):
    """Return what an inverter feeds for an hour, from the modes' meanings in docs/operation.md."""

    def power_to(wanted):
        energy = (soc - wanted) * capacity
        return energy * efficiency if energy > 0 else energy / efficiency

    mode = order["mode"]
    from_grid = min(max(order.get("power", 0), power_to(order.get("target_soc", soc))), 0)
    if mode == "charge":
        power = from_grid
    elif mode == "discharge":
        power = max(min(order["power"], power_to(order["target_soc"])), 0)
    elif mode == "peak_shaving":
        power = max(min(net_load, from_grid), net_load - order["max_import"])
    else:
        most = max(power_to(order["min_soc"]), 0) if mode in ("self_consumption", "no_charge") else 0
        power = np.clip(net_load, -OPEN if mode in ("self_consumption", "hold") else 0, most)
    return float(np.clip(power, max(-rating, power_to(1)), min(rating, power_to(0))))


@pytest.mark.slow
@pytest.mark.parametrize(("peak_price", "tolerance"), [(0, 0.05), (3, 0.25)])  # a single hour decides a peak
def test_an_inverter_that_runs_the_orders_saves_about_what_the_bands_save(tmp_path, peak_price, tolerance):
    series = weather(25)
    series["load"] += np.random.default_rng(1).normal(0, 1.5, len(series))
    series["price"] = np.where((series.index.hour >= 17) & (series.index.hour < 21), 0.5, 0.2)
    meter = grid("price", sell_price=0.05, peak_price=peak_price)
    devices = {"grid": meter, "load": load("load"), "pv": renewable("pv"), "battery": storage(30, 8, 0.95)}
    case, steps = plant(devices, series), series.loc["2025-01-20":"2025-01-21"]
    net_loads = (steps["load"] - steps["pv"]).to_numpy()
    soc, powers = 0.5, []
    files = {"state": tmp_path / "state.json", "history": tmp_path / "history.csv", "controller": {"paths": 8}}
    for time, net_load in zip(steps.index, net_loads, strict=True):
        if time.hour % 4 == 0:  # so that later orders are run too
            orders = gridahead.dispatch(case, now=time, **files).orders["devices"]["battery"]
        order = [order for order in orders if pd.Timestamp(order["from"]) <= time][-1]
        powers.append(inverter_power(order, net_load, soc, 30, 8, 0.95))
        soc -= (powers[-1] / 0.95 if powers[-1] > 0 else powers[-1] * 0.95) / 30
    bands = gridahead.dispatch(case, now="2025-01-22", **files).history.table

    def bill(imports, end_soc):
        energy = np.where(imports > 0, steps["price"], 0.05) @ imports
        return energy + peak_price * imports.max() + 0.2 * 30 * (0.5 - end_soc)

    without, by_bands = bill(net_loads, 0.5), bill(bands["grid"].to_numpy(), bands["battery.soc"].iloc[-1])
    assert by_bands < 0.9 * without
    assert without - bill(net_loads - powers, soc) == pytest.approx(without - by_bands, rel=tolerance)


@pytest.mark.parametrize(
    ("band", "meter", "order"),
    [
        ((-2, -2), {}, {"mode": "hold"}),
        ((1, 1), {}, {"mode": "no_charge", "min_soc": 0.3}),
        ((-OPEN, -2), {"max_import": 4}, {"mode": "peak_shaving", "max_import": 4}),
    ],
)
def test_a_store_with_bans_gets_no_mode_that_would_turn_to_the_grid(band, meter, order):
    store = STORE.model_copy(update={"charge_from_grid": False, "discharge_to_grid": False})
    assert closest_mode(StoreStep(store, 1.0, *band, 3, 0.5, **meter)) == order


def test_the_rule_charges_for_a_target_as_late_as_it_can_and_orders_carry_the_limits(tmp_path):
    battery = storage(10, 3, start_soc=0.1, min_soc="floor", max_charge_power="limit")
    series = {"path": twice(floor=hours(0.1, h2=0.5, h3=0.5), limit=hours(3, h1=2)), "known": ["limit"]}
    case = plant({"grid": grid(), "house": load(1), "battery": battery}, series)
    result = gridahead.dispatch(case, now=at(0), state=tmp_path / "state.json", controller="rule")
    assert result.orders["devices"]["battery"] == [
        {"from": at(0), "mode": "self_consumption", "min_soc": 0.1, "max_charge_power": 3},
        {"from": at(1), "mode": "charge", "power": -1, "target_soc": 0.2, "max_charge_power": 2},
        {"from": at(2), "mode": "charge", "power": -3, "target_soc": 0.5, "max_charge_power": 3},
        {"from": at(3), "mode": "self_consumption", "min_soc": 0.5, "max_charge_power": 3},
    ]
    later = gridahead.dispatch(case, now=at(3), state=tmp_path / "state.json", controller="rule")
    assert later.table["battery.soc"].tolist() == pytest.approx([0.5, 0.4, 0.3, 0.2])


def test_a_cap_for_an_inverters_rating_is_no_limit_on_the_export():
    hybrid = {"type": "inverter", "max_power": 5, "devices": ["roof"]}
    case = plant({"grid": grid(sell_price=0.1), "house": load(1), "roof": renewable(8), "hybrid": hybrid})
    orders = gridahead.dispatch(case, now=at(0), controller="deterministic").orders["devices"]
    assert orders == {"roof": [{"from": at(0), "power": 5}]}
