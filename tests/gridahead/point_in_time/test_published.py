"""A price with `published` is forecast until it comes out, and used from then on."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
import yaml

import gridahead
from gridahead.inputs.loading import as_source, open_scenarios, table_of_case
from gridahead.point_in_time.analogs import AnalogProvider
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline, publication_moments
from gridcore.cases.loader import load_case
from gridcore.errors import CaseError, CheckpointError, DataError, SettingsError
from gridcore.uncertainty.scenarios import Sampling
from tests.helpers import DAY, frame, grid, load, plant, renewable, scenario_table, storage, weather

SPOT = {"column": "spot", "published": "13:00"}
EVE = dt.date(2025, 1, 14)
PROVIDERS = pytest.mark.parametrize("kind", [ScenarioProvider, AnalogProvider])


def prices(days=16):
    """Return hourly prices from 1 January on: 0.2, but 0.9 on DAY."""
    table = frame({"spot": np.full(24 * days, 0.2)}, "2025-01-01")
    table.loc[table.index.day == 15] = 0.9
    return table


def seen_at(hour, case, kind=ScenarioProvider, basis="trained", given=None):
    """Return a provider, and what it knows about DAY at some hour of the day before."""
    timeline = Timeline(case, EVE, 2)
    provider = kind(timeline, basis, given=given)
    return provider, provider.look(timeline.first + hour, timeline.first + 24, timeline.stop, day_ahead=True)


@PROVIDERS
@pytest.mark.parametrize("known", [[], ["spot"]])
@pytest.mark.parametrize(
    ("basis", "hour", "spot"),
    [("trained", 12, 0.2), ("trained", 13, 0.9), ("naive", 12, 0.2), ("naive", 13, 0.9), ("perfect", 0, 0.9)],
)
def test_both_prices_of_a_column_come_out_together_with_their_fees(kind, known, basis, hour, spot):
    devices = {"grid": grid(SPOT | {"scale": 2, "fees": 0.1, "tax": 0.5}, sell_price="spot")}
    provider, information = seen_at(hour, plant(devices, {"path": prices(), "known": known}), kind, basis)
    assert information.expected.values["grid"]["buy_price"] == pytest.approx((2 * spot + 0.1) * 1.5)
    assert information.expected.values["grid"]["sell_price"] == pytest.approx(spot)
    assert provider.flags == []


@pytest.mark.parametrize(
    ("day", "minute", "hours", "published"),
    [
        ("2025-03-30", 780, 23, "2025-03-29 12:00Z"),
        ("2025-03-31", 780, 24, "2025-03-30 11:00Z"),
        ("2025-10-26", 780, 25, "2025-10-25 11:00Z"),
        ("2025-10-27", 780, 24, "2025-10-26 12:00Z"),
        ("2025-03-31", 150, 24, "2025-03-30 01:00Z"),
    ],
)
def test_the_time_follows_the_local_clock(day, minute, hours, published):
    times = pd.date_range(day, periods=hours + 1, freq="1h", tz="Europe/Berlin")
    moments = publication_moments(times, minute, "Europe/Berlin")
    assert moments[:-1].tolist() == [pd.Timestamp(published).value] * hours
    assert moments[-1] > moments[0]


def test_a_time_needs_no_quotes_in_a_case_file(tmp_path):
    prices().to_csv(tmp_path / "spot.csv")
    text = f"series: {tmp_path}/spot.csv\ndevices:\n  grid:\n    type: grid\n    buy_price:\n      column: spot\n      published: 13:00\n"
    (tmp_path / "case.yaml").write_text(text)
    assert load_case(tmp_path / "case.yaml").publication_minutes == {"spot": 780}
    with pytest.raises(CaseError, match="make that number of 13:00, so put the time in quotes"):
        load_case(yaml.safe_load(text))
    assert plant({"grid": grid(SPOT | {"published": dt.time(13)})}, prices()).publication_minutes == {"spot": 780}


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (grid(SPOT, sell_price=SPOT | {"published": "14:00"}), "already has another time"),
        (grid({"value": 0.2, "published": "13:00"}), "published is about a column"),
        (grid(SPOT | {"published": 13}), "not a clock time"),
    ],
)
def test_a_time_that_makes_no_sense_is_refused(device, message):
    with pytest.raises(CaseError, match=message):
        plant({"grid": device}, prices())


@pytest.mark.parametrize(("hour", "flags"), [(12, []), (13, ["not_published"])])
def test_a_live_call_without_tomorrows_prices_forecasts_them_and_warns_once_they_are_due(hour, flags):
    case = plant({"grid": grid(SPOT), "house": load(1), "battery": storage()}, prices(days=14))
    result = gridahead.dispatch(case, now=f"{EVE}T{hour}:00")
    assert len(result.table) == 48
    assert result.expected.values["grid"]["buy_price"] == pytest.approx(0.2)
    assert [flag for flag in result.flags if flag == "not_published"] == flags


def test_no_day_is_planned_on_prices_that_are_weeks_old():
    with pytest.raises(DataError, match='"spot" has no reading in the 7d before'):
        seen_at(12, plant({"grid": grid(SPOT)}, prices(days=4)))


@pytest.mark.parametrize(("hour", "expected"), [(12, 0.5), (13, 0.9)])
def test_ones_own_forecast_stands_in_until_the_price_is_out(hour, expected):
    _, information = seen_at(hour, plant({"grid": grid(SPOT | {"forecast": "guess"})}, prices().assign(guess=0.5)))
    assert information.expected.values["grid"]["buy_price"] == pytest.approx(expected)


def with_imbalance():
    imbalance = {"short_price": {"column": "short", "forecast": "spot"}, "long_price": 0}
    return plant({"grid": grid(SPOT, imbalance=imbalance)}, prices().assign(short=1.5))


@PROVIDERS
@pytest.mark.parametrize(("hour", "expected"), [(12, 0.2), (13, 0.9)])
def test_a_price_that_forecasts_another_is_not_seen_early_through_it(kind, hour, expected):
    _, information = seen_at(hour, with_imbalance(), kind)
    assert information.fans["short"] == pytest.approx(expected)


@PROVIDERS
def test_a_distribution_scatters_a_price_only_until_it_is_out(kind):
    case = plant({"grid": grid(SPOT | {"distribution": "normal"})}, prices())
    before, after = (
        np.array([member.values["grid"]["buy_price"] for member in information.scenarios(Sampling(count=50)).members])
        for _, information in (seen_at(12, case, kind), seen_at(13, case, kind))
    )
    assert before.std(axis=0).min() > 0
    assert before.mean() == pytest.approx(0.2, rel=0.1)
    assert after == pytest.approx(0.9)


@pytest.mark.parametrize(("hour", "expected"), [(12, {0.3, 0.6}), (13, {0.9})])
def test_a_scenario_file_gives_way_to_the_published_price(hour, expected):
    case = plant({"grid": grid(SPOT)}, prices())
    given = open_scenarios(scenario_table([(0.5, {"spot": 0.3}), (0.5, {"spot": 0.6})]), case, [])
    members = seen_at(hour, case, given=given)[1].scenarios(Sampling()).members
    assert {price for member in members for price in member.values["grid"]["buy_price"].round(6)} == expected


def test_a_gap_in_the_readings_does_not_hide_prices_that_came_out_since():
    table = prices().assign(load=1.0)
    table.loc["2025-01-14 03:00", "load"] = np.nan
    timeline = Timeline(plant({"grid": grid(SPOT), "house": load("load")}, table), EVE, 2)
    provider = ScenarioProvider(timeline, "naive")
    highest = [
        provider.as_far_as_known(timeline.first + hour, timeline.first, timeline.stop).values["grid"]["buy_price"].max()
        for hour in (12, 13)
    ]
    assert highest == pytest.approx([0.2, 0.9])


def test_an_agents_forecasts_keep_to_the_time():
    timeline = Timeline(plant({"grid": grid(SPOT)}, prices()), EVE, 2)
    medians = ScenarioProvider(timeline, "trained").rolling(timeline.first, timeline.stop, leads=24)["spot"]
    assert medians[:13] == pytest.approx(0.2)
    assert medians[13] == pytest.approx([0.2] * 11 + [0.9] * 13)


def test_no_forecaster_is_trained_on_the_price_as_a_known_input():
    assert table_of_case(with_imbalance(), as_source(None))[1].known == ()
    with pytest.raises(SettingsError, match='"spot" before it is published'):
        gridahead.train(case=with_imbalance(), known=["spot"])


@pytest.mark.slow
def test_a_forecaster_may_predict_the_price_but_not_read_it_ahead():
    table = weather(20).assign(spot=lambda columns: columns["load"] / 50)
    keys = {"model": {"name": "elm", "hidden": 3, "samples": 100}}
    devices = {"grid": grid(SPOT), "house": load("load")}
    reader = gridahead.train(table, targets=["load"], known=["spot"], **keys)
    with pytest.raises(CheckpointError, match="before it is published"):
        gridahead.dispatch(plant(devices, table), day="2025-01-19", checkpoints=reader)

    predictor = gridahead.train(table, targets=["spot"], **keys)
    changed = table.assign(spot=table["spot"].where(table.index.day != 19, 0.9))

    def planned_prices(series, lead):
        case = plant(devices | {"grid": grid(SPOT, day_ahead_lead=lead)}, series)
        return gridahead.dispatch(case, day="2025-01-19", checkpoints=predictor).expected.values["grid"]["buy_price"]

    assert planned_prices(changed, "12h") == pytest.approx(planned_prices(table, "12h"))
    assert planned_prices(changed, "11h") == pytest.approx(0.9)


@pytest.mark.slow
def test_no_controller_acts_on_a_price_before_it_is_out():
    controllers = ["mpc", "deterministic", "stochastic", "chance", "reserve", "interval", "robust", "plan", "rule"]

    def powers(cheap_hour):
        """Return each run's battery powers in steps of 4 hours, if DAY is dear but for one step."""
        table = weather(16, "4h").assign(spot=0.2)
        table.loc[DAY, "spot"] = np.where(np.arange(0, 24, 4) == cheap_hour, 0.01, 0.9)
        devices = {
            "grid": grid(SPOT | {"published": "12:00"}),
            "house": load("load"),
            "roof": renewable({"column": "pv", "scale": 0.2}),
            "battery": storage(efficiency=0.95, start_soc=0),
        }
        options = {"name": "mpc", "count": 40, "keep": 3}
        case = plant(devices, table, step="4h")
        result = gridahead.backtest(case, day=EVE, days=2, controllers=controllers, controller=options)
        return {name: run.happened.table["battery"].to_numpy() for name, run in result.operations.items()}

    early, late = powers(0), powers(20)
    for name in [*controllers, "naive", "idle"]:
        assert early[name][:3] == pytest.approx(late[name][:3], abs=1e-6), name
    # Only if the night is cheap does a controller wait for it. Else mpc fills up on the day before.
    for name in set(controllers) - {"rule"}:
        assert early[name][6] < -2 and late[name][6] > -1e-3, name
    assert early["mpc"][3:6].sum() == pytest.approx(0, abs=1e-3)
    assert late["mpc"][3:6].sum() == pytest.approx(-10 / 0.95 / 4, abs=1e-3)


@pytest.mark.parametrize(("run", "bought"), [("deterministic", 0), ("perfect", 10), ("optimum", 10)])
def test_only_the_yardsticks_see_a_price_that_comes_out_after_the_plan_is_fixed(run, bought):
    table = prices().resample("6h").mean()
    table.loc[f"{DAY} 00:00", "spot"] = 0.2
    devices = {
        "grid": grid(SPOT, day_ahead_lead="12h"),
        "house": load(1),
        "battery": storage(10, 10, 0.99, start_soc=0),
    }
    result = gridahead.backtest(plant(devices, table, step="6h"), day=DAY, days=1, controllers=["deterministic"])
    operation = result.operations[run]
    schedule = operation.plans[dt.date(2025, 1, 15)].schedule if run == "deterministic" else operation.happened
    assert 10 * schedule.table["battery.soc"].iloc[0] == pytest.approx(bought, abs=1e-4)
