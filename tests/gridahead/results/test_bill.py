import numpy as np
import pandas as pd
import pytest

from gridahead import backtest
from gridahead.results.metrics.bill import CHARGES
from tests.helpers import DAY, frame, generator, grid, hours, load, make_case, renewable, storage, twice, weather

COLUMNS = ["run", "month", *CHARGES, "peak", "imported", "exported", "self_consumption", "cycles"]


def bill_of(case, run, *, day=DAY, days=1):
    return backtest(case, day=day, days=days, controllers=["rule"]).bill.set_index("run").loc[run]


def test_a_sunny_day_by_hand(tmp_path):
    battery = storage(4, start_soc=0, discharge_efficiency=0.75, wear_cost=0.02)
    devices = {"grid": grid(0.3, sell_price=0.1, peak_price=2), "load": load(1), "pv": renewable("pv"), "b": battery}
    case = make_case(tmp_path, devices, twice(pv=hours(0, h12=10)))
    result = backtest(case, day=DAY, days=1, controllers=["rule"])
    result.save(tmp_path / "out")
    bill = pd.read_csv(tmp_path / "out/bill.csv")
    assert list(bill) == COLUMNS
    assert set(bill["month"]) == {"2025-01"}
    figures = bill.set_index("run")[COLUMNS[2:]]
    # Of noon's 10 kWh the load takes 1 and the battery 4, which gives 3 back.
    assert figures.loc["rule"].tolist() == pytest.approx([20 * 0.3 - 5 * 0.1, 2, 3 * 0.02, 1, 20, 5, 0.5, 1])
    assert figures.loc["idle"].tolist() == pytest.approx([23 * 0.3 - 9 * 0.1, 2, 0, 1, 23, 9, 0.1, 0])


def test_months_go_by_the_local_clock_and_the_last_has_the_closing_bill(tmp_path):
    demand = np.concatenate([hours(1), hours(1, h23=5), hours(1, h0=3)])
    devices = {"grid": grid(0.2, peak_price=10), "load": load("load"), "battery": storage(4, start_soc=1)}
    series = frame({"load": demand}, "2025-01-30", zone="Asia/Tokyo")
    bill = bill_of(make_case(tmp_path, devices, series, timezone="Asia/Tokyo"), "rule", day="2025-01-31", days=2)
    assert bill["month"].tolist() == ["2025-01", "2025-02"]
    assert bill[CHARGES].to_numpy() == pytest.approx(np.array([[24 * 0.2, 50, 0], [26 * 0.2, 30, 4 * 0.2]]))


def test_the_bill_equals_one_added_up_step_by_step(tmp_path):
    tariff = {"value": 0.2, "periods": [{"from": "17:00", "to": "21:00", "price": 0.5}]}
    devices = {
        "grid": grid(tariff, sell_price=0.05, peak_price=3),
        "load": load("load"),
        "pv": renewable("pv"),
        "battery": storage(30, efficiency=0.9, wear_cost=0.01),
    }
    case = make_case(tmp_path, devices, weather(step="30min"), step="30min")
    result = backtest(case, day="2025-01-31", days=2, controllers=["plan", "rule"])
    table = result.table
    assert len(result.bill) == 2 * len(result.runs)
    for row in result.bill.itertuples():
        steps = table[(table["run"] == row.run) & (table["time"].dt.month == int(row.month[-2:]))]
        energy_cost = imported = exported = cycles = 0
        for time, power, discharge in zip(steps["time"], steps["grid"], steps["battery"], strict=True):
            energy_cost += power / 2 * (0.05 if power < 0 else 0.5 if 17 <= time.hour < 21 else 0.2)
            imported += max(power, 0) / 2
            exported += max(-power, 0) / 2
            cycles += max(discharge, 0) / 2 / 0.9 / 30
        expected = (energy_cost, 3 * steps["grid"].max(), imported, exported, cycles)
        assert (row.energy_cost, row.demand_cost, row.imported, row.exported, row.cycles) == pytest.approx(expected)
    totals = result.bill.groupby("run")[CHARGES].sum().sum(axis=1)
    assert totals.to_dict() == pytest.approx(result.rows["cost"].to_dict())


def test_pv_that_is_stored_and_then_sold_is_not_self_consumed(tmp_path):
    devices = {
        "grid": grid(0.5, sell_price="sell"),
        "load": load("load"),
        "pv": renewable("pv"),
        "battery": storage(start_soc=0),
    }
    series = twice(pv=hours(0, h12=8), load=hours(0, h12=2), sell=hours(0.01, h19=0.4))
    bill = bill_of(make_case(tmp_path, devices, series), "optimum")
    assert bill[["energy_cost", "exported", "self_consumption"]].tolist() == pytest.approx([-6 * 0.4, 6, 0.25])


def test_an_island_has_no_meter_and_curtailed_energy_is_not_consumed(tmp_path):
    devices = {"unit": generator(energy_cost=0.3), "load": load(2), "pv": renewable("pv")}
    bill = bill_of(make_case(tmp_path, devices, twice(pv=hours(0, h12=8))), "optimum")
    assert bill[[*CHARGES, "self_consumption"]].tolist() == pytest.approx([0, 0, 46 * 0.3, 0.25])
    assert bill[["peak", "imported", "exported", "cycles"]].isna().all()


def test_bought_heat_and_a_hubs_meter_are_energy_and_heat_is_neither_cycled_nor_self_consumed(tmp_path):
    devices = {
        "grid": grid(0.2),
        "shop": {"type": "hub", "buy_price": 0.4},
        "lights": load(1, hub="shop"),
        "district": {"type": "supply", "carrier": "heat", "buy_price": 0.1},
        "radiators": load("heat", carrier="heat"),
        "collector": renewable(1, carrier="heat"),
        "tank": storage(carrier="heat"),
    }
    bill = bill_of(make_case(tmp_path, devices, twice(heat=3)), "optimum")
    assert bill[CHARGES].tolist() == pytest.approx([24 * 0.4 + 48 * 0.1, 0, 0], abs=1e-4)
    assert bill[["self_consumption", "cycles"]].isna().all()
