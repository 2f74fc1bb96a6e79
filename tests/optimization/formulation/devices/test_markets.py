import itertools

import numpy as np
import pytest

import gridahead
from gridahead.studies.runs import actual_day
from gridcore.errors import CaseError
from optimization.markets.hubs import Hubs
from optimization.solvers.conic import SolverSettings
from tests.helpers import (
    DAY,
    frame,
    generator,
    grid,
    hours,
    load,
    one_line,
    plan,
    plant,
    renewable,
    scenario_table,
    twice,
)

LADDER = {"type": "carbon", "price": 252, "growth": 0.25, "step_size": 10, "steps": 4, "period": "hour"}


def formula(tonnes):
    """The piecewise formula of Cai et al., with the sign of its first selling step mended."""
    n = min(int(abs(tonnes) // 10), 3)
    return np.sign(tonnes) * 252 * ((1 + n * 0.25) * (abs(tonnes) - 10 * n) + (n + n * (n - 1) / 2 * 0.25) * 10)


def two_units(market, clean_cost=600, demand=100, **keys):
    devices = {
        "coal": generator(100, 300, emission_factor=1),
        "clean": generator(100, "price", emission_factor=0),
        "load": load(demand),
        "co2": market,
    }
    return plant(devices, twice(price=clean_cost), power_unit="MW", **keys)


def test_the_hourly_ladder_is_the_formula_on_both_sides_of_the_quota():
    prices = np.linspace(520, 780, 24)
    result = plan(two_units(LADDER | {"quota": 45}, prices))
    coal = result.table["coal"].to_numpy()
    assert result.schedule.costs["co2"].tolist() == pytest.approx([formula(power - 45) for power in coal])
    best = [min(300 * power + price * (100 - power) + formula(power - 45) for power in range(101)) for price in prices]
    assert result.schedule.costs.sum(axis=1).tolist() == pytest.approx(best)
    assert coal.min() < 45 < coal.max()


@pytest.mark.slow
def test_a_daily_ladder_is_billed_once_however_often_it_is_replanned():
    market = LADDER | {"period": "day", "quota_factor": 0.5, "step_size": 100}
    devices = {
        "coal": generator(100, 300, emission_factor=1),
        "clean": generator(40, 700),
        "load": load("load"),
        "co2": market,
    }
    case = plant(devices, frame({"load": [100] * 72}), power_unit="MW")
    for row in gridahead.backtest(case, day=DAY, days=2).summary["rows"]:
        # The last step costs 441 a tonne, so the clean unit runs until 300 t are left to buy.
        assert row["emissions"] == pytest.approx(2 * 1500)
        assert row["cost"] == pytest.approx(2 * (1500 * 300 + 900 * 700 + 10 * formula(30)))


def test_a_higher_flat_price_never_raises_emissions():
    costs = np.random.default_rng(0).uniform(300, 700, 24)
    tonnes = [
        plan(two_units({"type": "carbon", "price": price}, costs)).summary["emissions"] for price in (0, 100, 250, 500)
    ]
    assert tonnes == sorted(tonnes, reverse=True)
    assert (tonnes[0], tonnes[-1]) == pytest.approx((2400, 0))


def test_certificates_are_earned_by_renewables_and_keep_them_from_being_curtailed():
    devices = {"grid": grid(0.2, sell_price=-0.03), "load": load(10), "pv": renewable("pv")}
    market = {"type": "certificates", "price": 0.04, "share": 0.5}
    series = twice(pv=hours(0, h12=50))
    assert plan(plant(devices, series)).summary["renewable_use"] == pytest.approx(0.2)
    found = plan(plant(devices | {"green": market}, series)).summary
    assert (found["renewable_use"], found["costs"]["green"]) == pytest.approx((1, 0.04 * (120 - 50)))


def test_emission_factors_are_read_in_their_units(tmp_path):
    twice(**{"mix [gCO2eq/kWh]": 400, "bare": 400}).to_csv(tmp_path / "mix.csv")

    def case(column):
        return plant({"grid": grid(emission_factor=column), "load": load(10)}, tmp_path / "mix.csv")

    assert plan(case("mix [gCO2eq/kWh]")).summary["emissions"] == pytest.approx(0.096)
    for wrong in ("bare", 400):
        with pytest.raises(CaseError, match=r"emission_factor.*g(/| per )kWh"):
            case(wrong)


OFFER = {"type": "demand_response", "hours": "16:00-20:00", "max_cut": 10, "max_shift": 15}


def test_shifted_energy_returns_and_is_paid_once_up_the_stairs():
    offer = OFFER | {"max_cut": 0, "pay": {"price": 0.1, "growth": 0.5, "step_size": 20}}
    series = frame({"price": np.tile(hours(0.2, h16=0.38, h17=0.38, h18=0.38, h19=0.38), 3)})
    case = plant({"grid": grid("price"), "load": load(50), "offer": offer}, series)
    for run in gridahead.backtest(case, day=DAY, days=2).operations.values():
        moved = run.happened.table["offer"]
        assert (moved.iloc[:24].sum(), moved.clip(lower=0).sum()) == pytest.approx((0, 80), abs=1e-6)
        assert run.happened.costs["offer"].sum() == pytest.approx(2 * (20 * 0.1 + 20 * 0.15))


@pytest.mark.parametrize(("growth", "discomfort"), list(itertools.product((0, 0.4), (0.004, 0.008))))
def test_customers_answer_as_a_search_over_their_choices_would(growth, discomfort):
    offer = OFFER | {
        "pay": {"price": 0.1, "growth": growth, "step_size": 30},
        "discomfort": discomfort,
        "chosen_by": "customers",
    }
    result = plan(plant({"grid": grid(), "load": load(50), "offer": offer}))
    pay, options = result.case.devices["offer"].pay, np.linspace(0, 25, 2501)
    best = options[np.argmax(pay.cost(4 * options) - 4 * discomfort * options**2)]
    assert result.table["offer"].iloc[16:20].tolist() == pytest.approx([best] * 4, abs=0.01)
    assert result.table["offer"].sum() == pytest.approx(result.table["offer.cut"].sum(), abs=1e-6)


def hub(buy, sell, **keys):
    return {"type": "hub", "buy_price": buy, "sell_price": sell, **keys}


def test_hubs_have_their_own_bills_and_trade_only_their_own_surplus():
    def bills(**trade):
        devices = {
            "grid": grid(0.5),
            "street": load(1),
            "farm": hub(0.1, 0.05, **trade),
            "shop": hub(0.3, 0.05, **trade),
            "pv": renewable(6, hub="farm"),
            "barn": load(2, hub="farm"),
            "tills": load(10, hub="shop"),
        }
        return plan(plant(devices))

    apart, trading = bills(), bills(trade_price=0.2)
    assert apart.summary["hub_bills"] == pytest.approx({"farm": -24 * 0.2, "shop": 24 * 3})
    assert trading.summary["hub_bills"] == pytest.approx({"farm": -24 * 0.8, "shop": 24 * (0.8 + 1.8)})
    assert trading.table[["farm.traded", "shop.traded", "grid"]].iloc[0].tolist() == pytest.approx([4, -4, 7])
    assert trading.summary["costs"]["grid"] == pytest.approx(12)


def test_potentials_hold_alone_and_together_and_the_front_is_convex():
    devices = {"grid": grid(0, bus=1), "village": load(200, bus=2)}
    for name in "ab":
        devices |= {
            name: hub(0.2, 0.1, bus=2),
            f"{name} unit": generator(2000, 0.3, hub=name),
            f"{name} load": load(100, hub=name),
        }
    case = plant(devices, step="12h", network=one_line(5, max_voltage=1.05))
    hubs = Hubs(case, actual_day(case, DAY), SolverSettings())
    front = hubs.front(4)
    losses, costs = np.array([(hubs.losses(point), point.cost) for point in front]).T
    assert np.diff(losses) == pytest.approx([-np.ptp(losses) / 3] * 3, rel=1e-3)
    assert losses[-1] < 0.05 * losses[0]
    assert (np.diff(costs) > 0).all() and (np.diff(costs, 2) > 0).all()
    # At 1.05 per unit the bus feeds 1.05 * 0.05 * 10 kV ** 2 / 5 ohm, which is 1050 kW.
    potential = hubs.potential(front[0])
    assert [table.iloc[0, 0] for table in potential] == pytest.approx(
        [1900, 1050 + 200 + 100, (1050 + 200) / 2], rel=1e-3
    )


@pytest.mark.slow
def test_the_study_of_hubs():
    rows = gridahead.study("energy-hubs-bilevel", size="tiny").rows
    assert rows["violations"].iloc[0] > 0 == rows["violations"].iloc[1:].sum()
    assert rows.loc["coordinated, least losses", "losses"] < rows.loc["coordinated, cheapest", "losses"]


@pytest.mark.slow
def test_the_study_of_ladders():
    rows = gridahead.study("low-carbon-two-stage", size="tiny").rows
    assert rows["emissions"].iloc[-1] < rows["emissions"].iloc[0]
    assert rows["participation"].iloc[-1] > rows["participation"].iloc[-2]


CUT = {"type": "demand_response", "max_cut": 30, "pay": 0.04}


@pytest.mark.parametrize(
    ("devices", "hourly"),
    [
        ({"offer": CUT}, 8 * 0.04),
        ({"offer": CUT | {"chosen_by": "customers"}}, 8 * 0.04),
        ({"offer": CUT | {"max_cut": 5}, "second": CUT | {"pay": 0.1}}, 5 * 0.04 + 3 * 0.1),
        ({"offer": CUT, "pump": load(4, shed_cost=0.01)}, 8 * 0.04 + 4 * 0.01),
    ],
)
def test_demand_response_sells_no_more_than_the_loads_draw(devices, hourly):
    case = plant({"grid": grid(0.3, sell_price=0.25), "house": load(8), **devices})
    result = gridahead.backtest(case, day=DAY, days=1, controllers=["plan"])
    costs = result.rows.loc[["perfect", "naive", "plan", "optimum"], "cost"]
    assert costs.tolist() == pytest.approx([24 * hourly] * 4)


def test_demand_response_reaches_only_the_loads_at_its_bus():
    devices = {"grid": grid(0.3, bus=1), "near": load(20, bus=1), "offer": CUT | {"bus": 2}}
    table = plan(plant(devices | {"far": load(6, bus=2)}, network=one_line(0.1))).table
    assert table["offer"].tolist() == pytest.approx([6] * 24, abs=1e-3)
    assert "offer: no electric load shares its bus" in plant(devices, network=one_line(0.1)).notes[-1]


@pytest.mark.parametrize("run", ["plan", "deterministic", "mpc"])
def test_a_load_below_its_forecast_shifts_less_and_less_returns(run):
    offer = {"type": "demand_response", "hours": "00:00-02:00", "max_shift": 15, "max_return": 4, "pay": 0.01}
    series = frame({"load": [*[20] * 24, 6, 6, *[20] * 22], "price": np.tile(hours(0.1, h0=0.5, h1=0.5), 2)})
    case = plant({"grid": grid("price", sell_price=0.05), "house": load("load"), "offer": offer}, series)
    operation = gridahead.backtest(case, day=DAY, days=1, controllers=[run]).operations[run]
    moved = operation.happened.table["offer"]
    assert (moved.iloc[:2].tolist(), moved.sum()) == (pytest.approx([6, 6]), pytest.approx(0, abs=1e-6))
    assert operation.cost == pytest.approx(12 * 0.01 + (22 * 20 + 12) * 0.1)


@pytest.mark.parametrize("chosen_by", ["operator", "customers"])
def test_a_cut_that_is_fixed_ahead_fits_every_scenario(chosen_by):
    case = plant({"grid": grid(0.3), "house": load("load"), "offer": CUT | {"chosen_by": chosen_by}}, twice(load=9))
    scenarios = scenario_table([(0.5, {"load": 5}), (0.5, {"load": 13})])
    result = gridahead.dispatch(case, day=DAY, controller="stochastic", scenarios=scenarios)
    assert result.cost == pytest.approx(24 * (5 * 0.04 + 0.5 * 8 * 0.3))
