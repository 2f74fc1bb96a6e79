import itertools
import json

import numpy as np
import pytest

import gridahead
from gridcore.errors import CaseError, InfeasibleError
from gridcore.io.bundled import named_file
from gridcore.io.yaml_file import read_yaml
from tests.helpers import DAY, frame, grid, hours, load, plan, plant, renewable, scenario_table, storage, twice, weather

PAPER_HOME = read_yaml(named_file("study", "home-scheduling"))["paper_home"]
NIGHT = {"value": 0.3, "periods": [{"from": "01:00", "to": "05:00", "price": 0.1}]}


def appliance(kind, power=1, **keys):
    return {"type": "appliance", "kind": kind, "power": power, **keys}


def car(**keys):
    return {"type": "vehicle", "arrival": "18:00", "departure": "07:00", "energy": 9, "max_power": 3, **keys}


def test_the_papers_home():
    devices = {name: keys for name, keys in PAPER_HOME["devices"].items() if name not in ("roof", "battery")}
    case = plant(devices)
    usual, free = plan(case, controller={"name": "heuristic", "method": "usual"}), plan(case)
    imported = usual.table["grid"]
    assert (imported.sum(), imported.max(), usual.cost) == pytest.approx((192.8, 10.7, 2428.0))
    assert imported.max() / imported.mean() == pytest.approx(1.332, abs=5e-4)
    assert (free.table["grid"].sum(), free.cost) == pytest.approx((192.8, 2185.6))
    assert plan(plant(devices | {"grid": grid(12)})).cost == pytest.approx(192.8 * 12)


@pytest.mark.parametrize("seed", range(3))
def test_alone_each_takes_its_cheapest_steps(seed):
    prices = np.random.default_rng(seed).uniform(0.1, 0.5, 24)
    devices = {
        "grid": grid("price"),
        "pump": appliance("interruptible", 2, duration="3h", window="04:00-20:00"),
        "washer": appliance("uninterruptible", duration="4h", window="06:00-22:00"),
    }
    table = plan(plant(devices, twice(price=prices))).table
    assert -table["pump"] @ prices == pytest.approx(2 * np.sort(prices[4:20])[:3].sum())
    assert -table["washer"] @ prices == pytest.approx(np.convolve(prices[6:22], np.ones(4), "valid").min())


@pytest.mark.parametrize("seed", range(3))
def test_under_a_cap_it_matches_enumeration_and_no_search_is_cheaper(seed):
    prices = np.random.default_rng(seed).uniform(0.1, 0.5, 24)
    window = {"window": "08:00-16:00"}
    devices = {
        "grid": grid("price", max_import=4),
        "a": appliance("interruptible", 2, duration="3h", **window),
        "b": appliance("uninterruptible", 3, duration="2h", **window),
        "c": appliance("uninterruptible", 1.5, duration="3h", **window),
    }
    slots = np.arange(8)
    totals = (
        2 * np.isin(slots, a) + 3 * ((slots >= b) & (slots < b + 2)) + 1.5 * ((slots >= c) & (slots < c + 3))
        for a, b, c in itertools.product(itertools.combinations(range(8), 3), range(7), range(6))
    )
    best = min(total @ prices[8:16] for total in totals if total.max() <= 4)
    case = plant(devices, twice(price=prices))
    assert plan(case).cost == pytest.approx(best)
    method = ("hgwdo", "ga", "pso")[seed]
    found = plan(case, controller={"name": "heuristic", "method": method, "iterations": 15})
    assert best - 1e-9 <= found.cost < 1.3 * best
    assert not found.schedule.violations
    assert (-found.table[["a", "b", "c"]].sum()).tolist() == pytest.approx([6, 6, 4.5])
    assert np.abs(np.diff(found.table["c.on"])).sum() == 2


@pytest.mark.parametrize(("ratio", "charges"), [(1.09, False), (1.13, True)])
def test_charging_from_the_grid_pays_only_above_the_round_trip(ratio, charges):
    devices = {"grid": grid("price"), "load": load(2), "battery": storage(4, 4, 0.95, start_soc=0)}
    table = plan(plant(devices, twice(price=hours(0.2, h18=0.2 * ratio)))).table
    assert (table["battery"].min() < -0.1) == charges
    assert table["battery.soc"].iloc[-1] == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["deterministic", "stochastic", "chance", "interval", "robust", "rule"])
def test_each_window_gets_its_energy_once_however_often_it_is_replanned(controller):
    devices = {
        "grid": grid(NIGHT, sell_price=0.05, max_import=30),
        "load": load("load"),
        "pv": renewable("pv"),
        "pump": appliance("flexible", 1, min_power=0.1, energy=6),
        "washer": appliance("uninterruptible", 2, duration="3h", window="21:00-04:00"),
        "car": car(efficiency=0.9),
    }
    options = {"name": controller, "count": 20, "keep": 3, "intraday_keep": 2, "history_days": 6, "set": "box"}
    result = gridahead.backtest(plant(devices, weather(12)), day="2025-01-10", days=2, controller=options)
    for name, run in result.operations.items():
        table = -run.happened.table
        assert table["pump"].resample("D").sum().tolist() == pytest.approx([6, 6], abs=1e-4)
        night = table.loc["2025-01-10 12:00":"2025-01-11 11:00"]
        assert (night["washer"].sum(), night["car"].sum()) == pytest.approx((6, 10), abs=1e-4)
        first = "2025-01-10 21:00" if name == "idle" else "2025-01-11 01:00"
        assert night.loc[first:, "washer"].iloc[:3].tolist() == [2, 2, 2], name
        assert not table.between_time("07:00", "17:00")["car"].any()
        assert not run.happened.violations


def test_a_run_goes_on_across_midnight_and_across_calls(tmp_path):
    cheap = {"value": 0.3, "periods": [{"from": "23:00", "to": "02:00", "price": 0.1}]}
    case = plant({"grid": grid(cheap), "washer": appliance("uninterruptible", duration="3h", window="20:00-06:00")})
    state = tmp_path / "state.json"
    assert plan(case, state=state).table["washer.on"].iloc[-2:].tolist() == [0, 1]
    result = gridahead.dispatch(case, now="2025-01-16T00:00", state=state, controller="deterministic")
    assert json.loads(state.read_text())["devices"]["washer"] == {"owed": 2}
    assert result.table["washer"].tolist() == [-1, -1, 0, 0]


def test_short_runs_weekdays_and_a_clock_change():
    devices = {
        "grid": grid(),
        "dryer": appliance("uninterruptible", 2, duration="90min", days="sun"),
        "kettle": appliance("fixed", 2, window=["07:15-07:30", "23:30-00:30"]),
        "fan": appliance("flexible", 1, min_power=0.5, energy=24),
    }
    case = plant(devices, timezone="Europe/Berlin")
    sunday, monday = (-plan(case, day=day).table for day in ("2025-03-30", "2025-03-31"))
    assert sunday["dryer"][sunday["dryer"] > 0].tolist() == [1.5, 1.5]
    assert (monday["dryer"].sum(), sunday["fan"].sum()) == pytest.approx((0, 23))
    assert monday["kettle"].tolist() == hours(0, h0=1, h7=0.5, h23=1).tolist()


def test_the_weights_move_the_timetable_and_stay_out_of_the_cost():
    devices = {
        "grid": grid(NIGHT, emission_factor="carbon"),
        "a": appliance("interruptible", 2, duration="1h", usual_start="18:00"),
        "b": appliance("interruptible", 3, duration="4h", usual_start="18:00"),
    }
    series = twice(carbon=hours(0.5, h10=0.1, h11=0.1, h12=0.1, h13=0.1))
    plain, peak, clean, lazy = (
        plan(plant(devices, series, weights=weights))
        for weights in ({}, {"peak": 1}, {"emissions": 1000}, {"discomfort": 1})
    )
    assert (plain.cost, plain.table["grid"].max(), plain.summary["emissions"]) == pytest.approx((1.4, 5, 0.007))
    assert (peak.cost, peak.table["grid"].max()) == pytest.approx((1.8, 3))
    assert (clean.cost, clean.summary["emissions"]) == pytest.approx((4.2, 0.0014))
    assert lazy.table["grid"].iloc[18:22].tolist() == pytest.approx([5, 3, 3, 3])


def test_a_car_gives_way_to_a_load_that_was_not_forecast_and_catches_up():
    series = frame({"load": [*[0] * 24, *hours(0, h1=3, h2=3)]})
    devices = {"grid": grid(NIGHT, max_import=3), "load": load("load"), "car": car(energy=12)}
    run = gridahead.backtest(plant(devices, series), day=DAY, days=1, controllers=["plan"]).operations["plan"].happened
    assert not run.violations
    assert -run.table["car"].iloc[:7].sum() == pytest.approx(12)


def test_scenarios_share_the_timetable():
    devices = {"grid": grid(0.3), "pv": renewable("pv"), "washer": appliance("uninterruptible", duration="1h")}
    given = scenario_table([(0.6, {"pv": hours(0, h10=1)}), (0.4, {"pv": hours(0, h14=1)})])
    result = gridahead.dispatch(plant(devices, twice(pv=0)), day=DAY, controller="stochastic", scenarios=given)
    assert (result.table["washer.on"].tolist(), result.cost) == (hours(0, h10=1).tolist(), pytest.approx(0.12))


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (appliance("uninterruptible", duration="3h", window="23:00-01:00"), "window 23:00-01:00 holds 2h.*runs for 3h"),
        (appliance("interruptible", duration="1h", window="08:30-09:30"), "holds 0h in whole steps"),
        (appliance("flexible", energy=30), "takes 0 to 24, and not energy 30"),
        (appliance("fixed", duration="1h"), "duration does not apply"),
        (appliance("interruptible"), "duration is required"),
        (appliance("fixed", window=["08:00-10:00", "09:00-11:00"]), "overlap at 09:00"),
        (appliance("fixed", window="morning"), "no stretch of the clock"),
        (car(energy=40), "cannot be charged in time.*at most 39"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(device, message):
    with pytest.raises(CaseError, match=f"devices.mine.*{message}"):
        plant({"grid": grid(), "mine": device})


def test_a_car_behind_a_weak_connection_is_named():
    with pytest.raises(InfeasibleError, match='"car" cannot finish in time'):
        plan(plant({"grid": grid(max_import=1), "car": car()}))


def test_the_bundled_home_has_a_timetable():
    result = plan("home", day="2020-11-04")
    assert {entry["device"] for entry in result.summary["timetable"]} >= {"washer", "dryer", "water heater", "car"}
    assert "<h2>Timetable</h2>" in result.files()["report.html"]


@pytest.mark.slow
def test_the_study():
    rows = gridahead.study("home-scheduling", size="tiny").rows
    assert rows.loc[["grid only: usual", "grid only: exact"], "cost"].tolist() == pytest.approx([2428.0, 2185.6])
    assert (rows["gap"] >= -1e-6).all()
    assert rows.loc[rows["method"] == "exact", "cost"].is_monotonic_decreasing
