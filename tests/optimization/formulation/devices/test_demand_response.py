import itertools

import numpy as np
import pytest
import yaml
from scipy import integrate, optimize

import gridahead
from gridcore.devices.state import SetPoint
from gridcore.errors import CaseError, InfeasibleError
from gridcore.simulation.simulator import Simulator
from tests.helpers import DAY, frame, generator, grid, hours, load, one_line, plan, plant, storage, twice, weather

CONTRACT = {"type": "interruptible", "power": 100, "base_price": 0.6, "instant_share": 0.5, "response_time": "1h"}
PERIODS = {"valley": "00:00-07:00", "flat": ["12:00-17:00", "22:00-24:00"], "peak": ["07:00-12:00", "17:00-22:00"]}
PERIOD_OF = np.array([0] * 7 + [2] * 5 + [1] * 5 + [2] * 5 + [1] * 2)
MATRIX = np.array([[-0.1, 0.01, 0.012], [0.01, -0.1, 0.016], [0.012, 0.016, -0.1]])
DEMAND = 1000 + 400 * np.sin(np.arange(24) / 4)


def tariff(matrix=MATRIX, **keys):
    rows = {name: dict(zip(PERIODS, row, strict=True)) for name, row in zip(PERIODS, matrix.tolist(), strict=True)}
    return {"type": "tariff", "base_price": 0.6, "periods": PERIODS, "elasticity": rows, **keys}


def priced(**keys):
    devices = {"grid": grid(0, quadratic_cost=4e-4), "town": load("load"), "retail": tariff(**keys)}
    return plant(devices, twice(load=DEMAND))


def replayed(case, setpoints):
    simulator = Simulator(case)
    conditions = case.fixed_conditions(case.day_steps(np.datetime64(DAY).item()))
    return simulator.replay(simulator.initial_state(), conditions[: len(setpoints)], setpoints)


@pytest.mark.parametrize(("length", "pay"), [(2, 144), (7, 504)])
def test_a_call_is_paid_by_the_papers_factor(length, pay):
    prices = np.where((np.arange(24) >= 10) & (np.arange(24) < 10 + length), 3, 0.1)
    case = plant({"grid": grid("price"), "mill": CONTRACT | {"max_duration": f"{length}h"}}, twice(price=prices))
    result = plan(case)
    assert case.devices["mill"].pay_factor == pytest.approx(1.2)
    assert result.summary["costs"]["mill"] == pytest.approx(pay)
    assert result.table["mill"].iloc[9:12].tolist() == pytest.approx([-100, -25, 0])


@pytest.mark.parametrize(
    ("curve", "shed"), [("line", lambda u: u), ("convex", lambda u: 1 - (1 - u) ** 2), ("concave", lambda u: u**2)]
)
def test_each_step_draws_the_mean_of_the_curve(curve, shed):
    case = plant({"grid": grid(), "mill": CONTRACT | {"curve": curve, "response_time": "40min"}}, step="15min")
    drawn = -replayed(case, [{"mill": SetPoint(on=True)}] * 4).table["mill"]
    means = [integrate.quad(lambda t: 50 * (1 - shed(min(t / 40, 1))), t, t + 15)[0] / 15 for t in range(0, 60, 15)]
    assert drawn.tolist() == pytest.approx(means, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_calls_are_the_best_that_the_limits_allow(seed):
    random = np.random.default_rng(seed)
    prices, shortest = np.append(random.uniform(0, 3, 10), np.zeros(14)), 1 + seed % 2
    limits = {"max_calls": 2, "max_duration": "3h", "min_rest": "2h", "max_daily_time": "5h"}
    contract = CONTRACT | limits | {"response_time": "2h", "min_duration": f"{shortest}h"}

    def cost(on):
        runs = np.flatnonzero(np.diff(on, prepend=0, append=0)).reshape(-1, 2)
        lengths, rests = runs[:, 1] - runs[:, 0], runs[1:, 0] - runs[:-1, 1]
        if len(runs) > 2 or sum(on) > 5 or (lengths > 3).any() or (lengths < shortest).any() or (rests < 2).any():
            return np.inf
        drawn = np.full(11, 100.0)
        for start, stop in runs:
            drawn[start:stop] = [37.5, 12.5, 0][: stop - start]
        return drawn @ prices[:11] + 0.8 * 0.6 * 100 * sum(on)

    result = plan(plant({"grid": grid("price"), "mill": contract}, twice(price=prices)))
    assert result.cost == pytest.approx(min(map(cost, itertools.product((0, 1), repeat=11))))


def test_the_simulator_keeps_a_contracts_limits_whatever_it_is_told():
    case = plant({"grid": grid(), "mill": CONTRACT | {"max_calls": 2, "max_duration": "2h", "min_rest": "3h"}})
    on = replayed(case, [{"mill": SetPoint(on=True)}] * 24).table["mill.on"]
    assert np.flatnonzero(on).tolist() == [0, 1, 5, 6]


def test_demand_follows_prices_by_the_matrix_and_a_general_rise_lowers_it():
    changes = np.array([-0.5, 0.1, 0.5])
    lines = [
        {"from": f"{hour}:00", "to": f"{hour + 1}:00", "price": 0.6 * (1 + changes[period])}
        for hour, period in enumerate(PERIOD_OF)
    ]
    assert -plan(priced(price={"periods": lines})).table["town"].to_numpy() == pytest.approx(
        DEMAND * (1 + MATRIX @ changes)[PERIOD_OF]
    )
    assert (plan(priced(price=0.9)).table["retail.response"] < 0).all()


def test_a_designed_tariff_is_the_optimum_that_another_solver_finds():
    def cost(prices):
        response = (MATRIX @ (prices / 0.6 - 1))[PERIOD_OF]
        return (4e-4 * (DEMAND * (1 + response)) ** 2 - 0.6 * DEMAND * (response - 5 * response**2)).sum()

    best = optimize.minimize(cost, np.full(3, 0.6), bounds=[(0.2, 1.2)] * 3)
    result = plan(priced(design="periods", min_price=0.2, max_price=1.2))
    prices = result.table["retail.price"].to_numpy()
    assert prices == pytest.approx(prices[[0, 12, 7]][PERIOD_OF])
    assert result.cost == pytest.approx(cost(prices[[0, 12, 7]]))
    assert best.fun - 1e-6 <= result.cost <= best.fun + result.summary["piecewise_error"] < 1.001 * best.fun


@pytest.mark.parametrize("design", ["hourly", "periods"])
def test_the_bill_stays_under_its_cap_and_the_sheet_reads_back(design):
    limits = {"design": design, "min_price": 0.2, "max_price": 1.2}
    free, capped, flat = plan(priced(**limits)), plan(priced(**limits, max_bill=1)), plan(priced(price=0.6))
    bills = [-result.table["town"] @ result.table["retail.price"] for result in (free, capped, flat)]
    assert bills[0] > bills[2] >= bills[1] > 0.98 * bills[2]
    assert free.cost < capped.cost < flat.cost
    assert capped.summary["customers_bills"] == {"retail": pytest.approx(bills[1])}
    sheet = yaml.safe_load(capped.files()["tariff.yaml"])["retail"]
    assert plan(priced(price=sheet)).cost == pytest.approx(capped.cost, rel=1e-6)


def test_a_tariff_can_flatten_demand_and_keep_its_energy():
    limits = {"design": "hourly", "min_price": 0.1, "max_price": 2, "keep_energy": True, "max_change": 0.02}
    demand = -plan(priced(**limits, swing_weight=100)).table["town"].to_numpy()
    assert demand.sum() == pytest.approx(DEMAND.sum())
    assert np.abs(demand - DEMAND).sum() <= 0.02001 * DEMAND.sum()
    assert np.ptp(demand) < 0.9 * np.ptp(DEMAND)


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["stochastic", "robust"])
def test_prices_and_calls_hold_through_a_backtest_on_a_network(controller):
    devices = {
        "grid": grid(0.05, quadratic_cost=0.01, bus=1),
        "town": load("load", bus=2),
        "mill": CONTRACT | {"power": 3, "base_price": 0.2, "max_calls": 1, "max_duration": "2h", "bus": 2},
        "battery": storage(10, 3, 0.95, bus=2, cycle_life={0.5: 9000, 1: 3000}, replacement_cost=900),
        "retail": tariff(base_price=0.25, design="periods", min_price=0.1, max_price=0.5, max_bill=1),
    }
    series = weather(12)
    options = {"name": controller, "count": 20, "keep": 2, "intraday_keep": 2, "history_days": 6}
    case = plant(devices, series, network=one_line(5))
    run = gridahead.backtest(case, day="2025-01-10", days=1, controller=options).operations[controller]
    table, planned = run.happened.table, next(iter(run.plans.values())).schedule.table
    assert table[["retail.price", "mill.on"]].to_numpy() == pytest.approx(
        planned[["retail.price", "mill.on"]].to_numpy()
    )
    response = (MATRIX @ (table["retail.price"].iloc[[0, 12, 7]] / 0.25 - 1))[PERIOD_OF]
    assert -table["town"].to_numpy() == pytest.approx(
        series.loc["2025-01-10", "load"].to_numpy() * (1 + response), rel=1e-5
    )
    assert (table["mill.on"].sum(), run.happened.warnings) == (2, ())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"matrix": MATRIX * [[1], [-1], [1]], "price": 1}, '"flat" to its own price must be below 0.*not convex'),
        ({"matrix": MATRIX + 0.2 * np.fliplr(np.diag([1, 0, 1])), "price": 1}, '"valley", "peak" outweigh.*not convex'),
        ({"price": 1, "periods": PERIODS | {"valley": "00:00-06:00"}}, "0 cover 06:00"),
        ({"price": 1, "loads": ["twon"]}, 'did you mean "town"'),
        ({"price": 1, "max_bill": 1}, "max_bill is for a tariff that is designed"),
        ({"design": "hourly"}, "min_price and max_price"),
    ],
)
def test_a_wrong_tariff_is_refused_by_name(keys, message):
    with pytest.raises(CaseError, match=f"devices.retail.*{message}"):
        priced(**keys)


def test_a_cap_that_no_price_meets_is_named():
    with pytest.raises(InfeasibleError, match='"retail".*max_bill'):
        plan(priced(design="hourly", min_price=0.7, max_price=1, max_bill=1))


def test_quadratic_costs_meet_at_equal_margins_within_the_stated_error():
    devices = {
        "grid": grid(0.1, quadratic_cost=0.002),
        "unit": generator(100, 0.2, quadratic_cost=0.003),
        "load": load(100),
    }
    result, best = plan(plant(devices)), 24 * (0.1 * 70 + 0.002 * 70**2 + 0.2 * 30 + 0.003 * 30**2)
    assert best <= result.cost <= best + result.summary["piecewise_error"] < 1.001 * best


def test_the_turbines_fuel_heat_and_heat_led_mode():
    fuel = {"price": 3.45, "heating_value": 9.7, "efficiency": 0.4, "heat_loss": 0.03}
    turbine = {"type": "generator", "max_power": 100, "fuel": fuel, "heat_price": 0.1}

    def day(price, **keys):
        return plan(
            plant(
                {"grid": grid(price), "load": load(200), "turbine": turbine | keys}, twice(heat=hours(0, h5=57, h6=500))
            )
        )

    selling = day(0.8)
    assert selling.case.devices["turbine"].energy_cost.value == pytest.approx(0.8892, abs=1e-4)
    assert selling.table["turbine.heat_sold"].tolist() == pytest.approx([142.5] * 24)
    assert selling.summary["costs"]["turbine"] == pytest.approx(2400 * (0.88918 - 0.1425), rel=1e-5)
    assert day(0.7, heat_demand="heat").table["turbine"].sum() == 0
    for price, keys in ((0.8, {}), (0.3, {"heat_led": True})):
        assert day(price, heat_demand="heat", **keys).table["turbine"].tolist() == pytest.approx(
            hours(0, h5=40, h6=100)
        )


CYCLES = {0.2: 10000, 0.6: 2000, 1: 800}


def test_wear_is_that_of_the_cycles_that_rainflow_counting_finds():
    case = plant({"grid": grid(0), "battery": storage(10, start_soc=1, cycle_life=CYCLES, replacement_cost=4000)})
    # One cycle of depth 1, with one of 0.2 and one of 0.6 inside it.
    socs = [1, 0.5, 0.7, 0, 0.8, 0.2, 1]
    done = replayed(case, [{"battery": SetPoint(power=-10 * change)} for change in np.diff(socs)])
    assert done.cost == pytest.approx(4000 * (1 / 800 + 1 / 10000 + 1 / 2000))


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "depth"), [(0.1, 0), (0.3, 0.2), (0.5, 0.6), (0.9, 1)])
def test_a_battery_cycles_as_deep_as_the_spread_pays(spread, depth):
    battery = storage(10, start_soc=1, cycle_life=CYCLES, replacement_cost=4000)
    devices = {"grid": grid("price"), "load": load(20), "battery": battery}
    case = plant(devices, frame({"price": np.tile(hours(0.1, h8=0.1 + spread), 3)}))
    runs = gridahead.backtest(case, day=DAY, days=2).operations
    for name in ("perfect", "naive", "deterministic", "mpc", "optimum"):
        assert runs[name].happened.table["battery"].clip(lower=0).sum() == pytest.approx(20 * depth, abs=1e-5)


def test_a_curve_that_is_not_convex_is_noted():
    battery = storage(cycle_life={0.3: 1200, 0.5: 400, 1: 300}, replacement_cost=1000)
    assert any("lower than cycle_life says at depth 0.5" in note for note in plant({"battery": battery}).notes)


@pytest.mark.slow
def test_the_two_studies():
    rows = gridahead.study("island-tou-dispatch", size="tiny").rows
    assert rows.loc["joint", "day_ahead_cost"] <= rows.loc[["flat", "marginal cost"], "day_ahead_cost"].min()
    rows = gridahead.study("adn-pricing-dispatch", size="tiny").rows
    assert rows.loc[["immediate", "convex", "line", "concave"], "cost"].is_monotonic_increasing
