"""`mpc` and `optimum`, against costs worked by hand and a linear program of their own."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import gridahead
from gridcore.errors import SolverError
from optimization.schedulers.mpc import MpcScheduler
from optimization.schedulers.optimum import Optimum
from tests.helpers import DAY, frame, generator, grid, load, one_line, plant, renewable, ring, storage, weather

TIMES = pd.date_range("2025-01-01", periods=20 * 24, freq="1h", tz="UTC")
EMPTY = storage(10, 5, start_soc=0)


def between(start, stop, inside, outside=0.0, times=TIMES):
    return np.where((times.hour >= start) & (times.hour < stop), inside, outside)


def site(devices, times=TIMES, **columns):
    series = pd.DataFrame(columns, index=times.rename("time"), dtype=float)
    return plant(devices, series, timezone=str(times.tz), step=f"{(times[1] - times[0]).seconds // 60}min")


def run(case, days=2, day=DAY, controllers=("mpc",), **keys):
    return gridahead.backtest(case, day=day, days=days, controllers=list(controllers), **keys)


def costs(result, *names):
    return [result.operations[name].cost for name in names or ("mpc", "optimum")]


def table_of(result, name="mpc"):
    return result.operations[name].happened.table


def test_it_charges_today_for_a_dear_tomorrow():
    devices = {"grid": grid("price"), "house": load(2), "battery": storage(12, 4, start_soc=0)}
    result = run(site(devices, price=np.where(TIMES.day == 16, 0.4, 0.1)))
    assert costs(result) == pytest.approx(2 * [(48 + 12) * 0.1 + (48 - 12) * 0.4], rel=1e-4)
    assert costs(result, "perfect") == pytest.approx([48 * 0.5], rel=1e-4)


def test_a_stated_end_soc_holds_at_each_midnight():
    devices = {"grid": grid("price"), "house": load(1), "battery": storage(10, 5, start_soc=0.8, end_soc=0.8)}
    result = run(site(devices, price=between(0, 5, 0.1, 0.3)))
    for name in ("mpc", "optimum"):
        assert table_of(result, name)["battery.soc"].iloc[23::24].tolist() == pytest.approx([0.8, 0.8], abs=1e-4)


def test_the_battery_covers_a_load_that_no_day_before_had():
    surprise = np.where((TIMES.day == 15) & (TIMES.hour == 19), 3.0, 0.0)
    devices = {"grid": grid(0.3), "house": load("load"), "roof": renewable("pv"), "battery": EMPTY}
    result = run(site(devices, load=surprise, pv=between(10, 14, 1.0)), days=1)
    assert table_of(result)["grid"].max() == pytest.approx(0, abs=1e-6)
    assert table_of(result)["battery"].iloc[19] == pytest.approx(3)


def test_charge_that_is_needed_at_a_dear_hour_is_not_spent_on_a_cheaper_surprise():
    demand = between(18, 20, 5.0) + np.where((TIMES.day == 15) & (TIMES.hour == 17), 3.0, 0.0)
    price = between(0, 3, 0.1, 0.3) + between(18, 20, 0.3)
    result = run(site({"grid": grid("price"), "house": load("load"), "battery": EMPTY}, load=demand, price=price), 1)
    assert costs(result) == pytest.approx(2 * [10 * 0.1 + 3 * 0.3], rel=1e-4)


def test_the_night_charge_is_the_newsvendors_quantile_of_recent_evenings():
    """A kWh costs 0.1 at night, saves 0.4 if the evening needs it, and is else worth nothing at the end."""
    times = pd.date_range("2025-01-01", periods=22 * 24, freq="1h", tz="UTC")
    evenings = np.append(np.random.default_rng(3).permutation(np.tile([1, 2, 3, 4, 5, 6], 4))[:21], 0)
    devices = {"grid": grid("price"), "house": load("load"), "battery": storage(10, 10, start_soc=0)}
    demand = between(19, 20, 1.0, times=times) * evenings.repeat(24)
    case = site(devices, times, load=demand, price=between(0, 1, 0.1, 0.4, times))
    charged = table_of(run(case, 1, "2025-01-22"))["battery.soc"].iloc[0] * 10
    assert charged == pytest.approx(np.quantile(evenings[1:21], 0.75), abs=0.6)


def test_at_equal_value_it_does_what_the_rule_does():
    devices = {"grid": grid(0.3, sell_price=0.05), "house": load("load"), "roof": renewable("pv"), "battery": EMPTY}
    result = run(site(devices, load=0.5, pv=between(10, 14, 4.0)), controllers=("mpc", "rule"))
    powers = [table_of(result, name)["battery"].iloc[:36].tolist() for name in ("mpc", "rule")]  # then it sells out
    assert powers[0] == pytest.approx(powers[1], abs=1e-5)


def test_a_store_above_its_max_soc_is_not_emptied_to_get_back():
    devices = {"grid": grid(0.3), "house": load("load"), "battery": storage(10, 5, max_soc=0.8)}
    step = gridahead.dispatch(site(devices, load=0.1), now=f"{DAY} 03:00", soc={"battery": 1.0}).table.iloc[0]
    assert step["battery"] == pytest.approx(0.1, abs=1e-5)


@pytest.mark.slow
def test_negative_and_inverted_prices():
    """It is paid to fill the battery at 3:00, and sells 5 kWh at 18:00, when selling pays more than buying."""
    devices = {"grid": grid("buy", sell_price="sell"), "battery": storage(5, 5, start_soc=0)}
    case = site(devices, buy=between(3, 4, -0.1, 0.3), sell=between(18, 19, 0.5) + between(3, 4, -0.2))
    assert costs(run(case)) == pytest.approx(2 * [2 * (-5 * 0.1 - 5 * 0.5)], rel=1e-4)


def test_it_holds_the_peak_that_it_cannot_avoid():
    """The 10 kWh cut two hours of 8 kW to 3 kW, and the rest of the day refills them below that."""
    devices = {"grid": grid(0.2, peak_price=10), "house": load("load"), "battery": storage(10, 5, start_soc=0)}
    result = run(site(devices, load=between(18, 20, 8.0, 1.0)))
    assert costs(result) == pytest.approx(2 * [2 * 38 * 0.2 + 3 * 10], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("day", ["2025-03-29", "2025-10-25"])
def test_it_goes_through_a_change_of_the_clock(day):
    times = pd.date_range(pd.Timestamp(day) - pd.Timedelta("5D"), periods=240, freq="1h", tz="Europe/Berlin")
    devices = {"grid": grid("price"), "house": load("load"), "battery": EMPTY}
    result = run(site(devices, times, load=1.0, price=between(0, 6, 0.1, 0.3, times)), day=day)
    night_hours = 11 if "03" in day else 13
    assert costs(result) == pytest.approx(2 * [(night_hours + 20) * 0.1 + 16 * 0.3], rel=1e-4)


def test_jobs_that_end_with_the_window_are_no_failure():
    fan = {"type": "appliance", "kind": "flexible", "power": 0.2, "min_power": 0.05, "energy": 1.2}
    washer = {"type": "appliance", "kind": "uninterruptible", "power": 1, "duration": "2h", "window": "22:00-24:00"}
    result = run(site({"grid": grid("price"), "fan": fan, "washer": washer}, price=np.full(len(TIMES), 0.2)))
    assert not result.operations["mpc"].flags
    assert costs(result, "mpc") == pytest.approx([2 * 3.2 * 0.2], rel=1e-4)


def test_a_car_waits_for_the_cheap_hours_after_midnight():
    car = {"type": "vehicle", "arrival": "18:00", "departure": "07:00", "energy": 12, "max_power": 6}
    result = run(site({"grid": grid("price"), "car": car}, price=between(2, 4, 0.1, 0.3)), days=3)
    drawn = -table_of(result)["car"].loc["2025-01-15 18:00":"2025-01-17 07:00"]
    assert drawn[drawn > 1e-6].index.hour.tolist() == [2, 3, 2, 3]


@pytest.mark.slow
def test_an_island_commits_for_more_than_the_median():
    demand = 10 + 6 * (TIMES.day % 3 == 0) * between(8, 20, 1.0)
    units = {name: generator(12, 0.3, min_power=1, running_cost=0.2) for name in ("first", "second")}
    result = run(site({"town": load("load"), **units}, load=demand), 1, controllers=("mpc", "deterministic"))
    assert result.operations["deterministic"].happened.unserved_energy == pytest.approx(12 * 4)
    assert result.operations["mpc"].happened.unserved_energy == 0


@pytest.mark.slow
def test_a_band_ends_where_the_line_is_full():
    devices = {"grid": grid("price", bus=1), "house": load("load", bus=2), "battery": storage(20, 10, bus=2)}
    series = weather(20).assign(price=between(0, 3, 0.1, 0.3), load=4.0)
    result = run(plant(devices, series, network=one_line(0.1, max_power=7)), days=1)
    assert not result.operations["mpc"].happened.violations
    assert table_of(result)["grid"].iloc[:3].tolist() == pytest.approx([7, 7, 7], rel=1e-3)


@pytest.mark.slow
def test_on_a_mesh_it_breaks_fewer_limits_than_a_plan_on_yesterday(tmp_path):
    result = run(ring(tmp_path), 4, "2025-02-01", ("mpc", "deterministic"))
    broken = [len(result.operations[name].happened.violations) for name in ("mpc", "deterministic")]
    assert broken[0] < broken[1]


@pytest.mark.parametrize("with_forecaster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_later_reading_changes_no_decision(with_forecaster, request):
    checkpoints = [request.getfixturevalue("trained") / "model.ckpt"] if with_forecaster else []
    tariff = {"value": 0.3, "periods": [{"from": "00:00", "to": "06:00", "price": 0.1}]}
    devices = {"grid": grid(tariff), "house": load("load"), "roof": renewable("pv"), "battery": storage(80, 20, 0.9)}

    def charges(series):
        result = run(plant(devices, series), 1, "2025-02-05", checkpoints=checkpoints)
        return table_of(result)["battery.soc"].to_numpy()

    series, changed = weather(), weather()
    changed.loc["2025-02-05 08:00":, "load"] *= 0.2
    before, after = charges(series), charges(changed)
    assert before[:8].tolist() == after[:8].tolist()
    assert before[8:].tolist() != after[8:].tolist()


def test_a_solve_that_runs_out_of_time_leaves_the_step_to_the_rule(monkeypatch):
    decide = MpcScheduler.decide

    def without_time(self, seen):
        with monkeypatch.context() as patch:
            patch.setattr("optimization.solvers.conic.Budget.left", 0.0)
            return decide(self, seen)

    monkeypatch.setattr(MpcScheduler, "decide", without_time)
    devices = {"grid": grid("price"), "house": load("load"), "roof": renewable("pv"), "battery": EMPTY}
    case = site(devices, load=1.0, pv=between(10, 14, 2.0), price=between(0, 5, 0.1, 0.3))
    result = run(case, 1, controllers=("mpc", "rule"))
    assert "solver_failed" in result.flags
    assert costs(result, "mpc", "rule") == pytest.approx(2 * [5 * 0.1 + (5 + 6) * 0.3])


def test_a_failed_optimum_does_not_lose_the_backtest(monkeypatch):
    def fail(*_):
        raise SolverError("no time")

    monkeypatch.setattr(Optimum, "over", fail)
    case = site({"grid": grid("price"), "house": load(1), "battery": EMPTY}, price=between(0, 5, 0.1, 0.3))
    result = run(case, controllers=["rule"])
    assert costs(result, "optimum") == costs(result, "perfect")
    assert any("day by day" in warning for warning in result.warnings)


def test_an_optimum_in_windows_looks_past_their_ends(monkeypatch):
    monkeypatch.setattr("optimization.schedulers.optimum._MOST_WORK", 1)
    case = site({"grid": grid("price"), "house": load(1), "battery": EMPTY}, price=np.where(TIMES.day % 2, 0.1, 0.5))
    result = run(case, 4, controllers=["idle"])
    assert result.optimum_window_days == 1
    assert costs(result, "optimum") == pytest.approx([2 * (34 * 0.1 + 14 * 0.5)], rel=1e-4)


def cheapest_bill(net, buy, sell, peak_price, months, efficiency):
    """Return the least cost with a battery of 10 kWh and 4 kW that starts half full, and ends so or pays for it."""
    steps, one, zero = len(net), np.eye(len(net)), np.zeros((len(net), len(net)))
    in_month = np.eye(months.max() + 1)[months]
    stored = np.hstack([zero, zero, efficiency * np.tri(steps), -np.tri(steps) / efficiency, 0 * in_month])
    stored = np.pad(stored, ((0, 0), (0, 1)))
    peaks = np.pad(np.hstack([one, zero, zero, zero, -in_month]), ((0, 0), (0, 1)))
    missing = -stored[-1] - np.eye(stored.shape[1])[-1]
    return linprog(
        np.r_[buy, -sell, np.zeros(2 * steps), np.full(in_month.shape[1], peak_price), buy.max() / efficiency],
        A_ub=np.vstack([stored, -stored, peaks, missing]),
        b_ub=np.r_[np.full(2 * steps, 5), np.zeros(steps + 1)],
        A_eq=np.pad(np.hstack([one, -one, -one, one, 0 * in_month]), ((0, 0), (0, 1))),
        b_eq=net,
        bounds=[(0, None)] * 2 * steps + [(0, 4)] * 2 * steps + [(0, None)] * (in_month.shape[1] + 1),
    ).fun


@pytest.mark.slow
@settings(max_examples=5)
@given(seed=st.integers(0, 10_000), peak_price=st.sampled_from([0, 2]), efficiency=st.sampled_from([0.85, 1.0]))
def test_the_optimum_is_that_of_a_separate_program_and_no_run_beats_it(seed, peak_price, efficiency):
    random, hours = np.random.default_rng(seed), 8 * 24
    buy = random.uniform(0.1, 0.5, hours)
    columns = {"load": random.gamma(2, 1, hours), "pv": random.uniform(0, 5, hours), "buy": buy, "sell": buy / 3}
    series = frame(columns, start="2025-01-26")
    devices = {
        "grid": grid("buy", sell_price="sell", peak_price=peak_price),
        "house": load("load"),
        "roof": renewable("pv"),
        "battery": storage(10, 4, efficiency),
    }
    result = gridahead.backtest(plant(devices, series), day="2025-01-31", days=2)
    days = series.loc["2025-01-31":"2025-02-01"]
    net, months = (days["load"] - days["pv"]).to_numpy(), days.index.month.to_numpy() - 1
    best = cheapest_bill(net, days["buy"].to_numpy(), days["sell"].to_numpy(), peak_price, months, efficiency)
    assert costs(result, "optimum") == pytest.approx([best], abs=2e-3)
    assert result.rows["cost"].min() > best - 1e-6
