"""Forecasts from elsewhere reach every decision, and none before their time of issue."""

import datetime as dt
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

import gridahead
from gridahead.inputs.checkpoints import match_models
from gridahead.point_in_time.analogs import AnalogProvider
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridcore.errors import DataError, SettingsError
from gridcore.uncertainty.scenarios import Sampling
from tests.helpers import DAY, grid, load, plant, renewable, storage, weather
from tests.interface import STORED
from tests.test_docs import blocks

HOUR = pd.Timedelta("1h")
MIDNIGHT = pd.Timestamp(DAY, tz="UTC")
READINGS = weather(18)
IMBALANCE = {"short_price": 0.6, "long_price": 0}
PROVIDERS = pytest.mark.parametrize("kind", [ScenarioProvider, AnalogProvider])


def site(readings=READINGS, power="load", **keys):
    return plant(
        {"grid": grid(0.2, imbalance=IMBALANCE), "town": load(power), "store": storage(20, 5, 0.9)}, readings, **keys
    )


def issue(median, issued=MIDNIGHT, hours=24, width=None, series="load"):
    times = pd.date_range(issued.ceil("1h"), periods=hours, freq="1h")
    fan = {} if width is None else {"q0.1": median - width, "q0.9": median + width}
    return pd.DataFrame({"issued": issued, "time": times, "series": series, "q0.5": median, **fan})


def issues(readings, first, last, every="6h", error=1.0, width=None):
    """Return forecasts of 30 hours that are the load plus noise."""
    random = np.random.default_rng(0)
    parts = [
        issue(readings["load"][moment:].to_numpy()[:30] + random.normal(0, error, 30), moment, 30, width)
        for moment in pd.date_range(first, last, freq=every, tz="UTC")
    ]
    return pd.concat(parts, ignore_index=True)


def provider_of(case, forecast, kind=ScenarioProvider, checkpoints=(), day=DAY):
    timeline = Timeline(case, dt.date.fromisoformat(day), 1)
    return kind(timeline, "trained", match_models(case, checkpoints, forecast=forecast)), timeline.first, timeline.stop


def paths_of(*arguments, **keywords):
    provider, first, stop = provider_of(*arguments, **keywords)
    return provider.draw(first, first, stop, Sampling(count=1000)).values[:, 0]


@PROVIDERS
def test_open_steps_take_an_older_issue_and_then_earlier_days_with_a_warning(kind):
    table = pd.concat([issue(7.0, MIDNIGHT - 6 * HOUR, 18), issue(9.0, hours=4), issue(30.0, MIDNIGHT + HOUR)])
    provider, first, stop = provider_of(site(), table, kind)
    without, _, _ = provider_of(site(), None, kind)
    medians = provider.look(first, first, stop).fans["load"][:, 1]
    assert medians.tolist() == [9] * 4 + [7] * 8 + without.look(first, first, stop).fans["load"][12:, 1].tolist()
    assert provider.flags == ["no_forecast"]
    assert "no forecast for 2025-01-15 12:00" in provider.warnings["no_forecast", "load"]


@PROVIDERS
def test_paths_have_the_given_quantiles_and_tails_that_keep_the_sign(kind):
    paths = paths_of(site(), issue(10.0, width=5), kind)
    expected = [10 + 5 * NormalDist().inv_cdf(level) / NormalDist().inv_cdf(0.9) for level in (0.1, 0.5, 0.9, 0.98)]
    assert pytest.approx(np.tile(expected, (24, 1)), abs=0.1) == np.quantile(paths, [0.1, 0.5, 0.9, 0.98], axis=0).T
    assert paths.min() == 0


@PROVIDERS
def test_a_point_forecast_spreads_like_its_own_earlier_errors(kind):
    for error in (0.1, 1.0):
        paths = paths_of(site(), issues(READINGS, "2025-01-06", DAY, "24h", error), kind)
        assert paths.std(axis=0).mean() == pytest.approx(error, rel=0.25)
    assert paths_of(site(), issue(10.0), kind).std(axis=0).min() > 0.3


def test_a_stated_distribution_spreads_a_point_and_yields_to_quantiles():
    case = site(power={"column": "load", "distribution": {"name": "normal", "spread": 0.02}})
    assert paths_of(case, issue(10.0)).std() == pytest.approx(0.2, rel=0.02)
    assert paths_of(case, issue(10.0, width=1.2816)).std() == pytest.approx(1, rel=0.02)


def test_a_devices_scale_applies_and_a_renewable_draws_no_power():
    case = plant({"grid": grid(), "roof": renewable({"column": "pv", "scale": 2})}, READINGS)
    provider, first, stop = provider_of(case, issue(np.tile([-1.0, 3.0], 12), series="pv"))
    assert provider.expected(first, first, stop).values["roof"]["power"].tolist() == [0, 6] * 12


def test_a_price_is_taken_from_the_forecast_until_it_is_published():
    case = plant({"grid": grid({"column": "spot", "published": "13:00"}), "town": load(1)}, READINGS.assign(spot=0.2))
    provider, first, stop = provider_of(case, issue(0.5, MIDNIGHT - 24 * HOUR, 48, series="spot"))
    assert [provider.fans(first - hours, first, stop)["spot"][0, 1] for hours in (12, 11)] == [0.5, 0.2]


def test_a_measurement_delay_holds_back_a_cutoff_but_no_stated_issue():
    stated = issue(10.0)
    with_cutoff = stated.drop(columns="issued").assign(cutoff=MIDNIGHT - HOUR)
    for table, expected in [(stated, [True, True]), (with_cutoff, [False, True])]:
        provider, first, stop = provider_of(site(measurement_delay="30min"), table)
        assert [provider.fans(first + hours, first + 1, stop)["load"][0, 1] == 10 for hours in (0, 1)] == expected


@pytest.mark.parametrize(("minute", "expected"), [(4, 7), (5, 9)])
def test_a_live_call_sees_what_was_issued_within_its_step(minute, expected):
    newer = issue(9.0, MIDNIGHT + 10 * HOUR).assign(issued=pd.Timestamp(f"{DAY} 10:05Z"))
    result = gridahead.dispatch(site(), now=f"{DAY} 10:0{minute}", controller="rule", forecast=[issue(7.0), newer])
    assert result.table["town"].iloc[0] == -expected


def test_a_live_call_goes_on_without_a_file_that_a_days_plan_insists_on(tmp_path):
    result = gridahead.dispatch(site(), now=f"{DAY} 10:00", controller="rule", forecast=tmp_path / "gone.csv")
    assert "no_forecast" in result.flags
    with pytest.raises(DataError, match="there is no file"):
        gridahead.dispatch(site(), day=DAY, forecast=tmp_path / "gone.csv")
    with pytest.raises(SettingsError, match='did you mean "perfect"'):
        gridahead.dispatch(site(), day=DAY, forecast="prefect")


def test_the_verb_scenarios_follows_the_last_issue_or_the_one_of_a_days_plan():
    table = pd.concat([issue(7.0, width=1), issue(9.0, MIDNIGHT + 5.5 * HOUR, 6, width=1)])
    last = gridahead.scenarios(data=READINGS, forecast=table, count=200).table.groupby("time")["load"].median()
    assert last.index[0] == MIDNIGHT + 6 * HOUR
    assert last.tolist() == pytest.approx([9] * 6 + [7] * 12, abs=0.02)
    planned = gridahead.scenarios(case=site(), day=DAY, forecast=table, count=200).table
    assert planned.groupby("time")["load"].median().tolist() == pytest.approx([7] * 24, abs=0.02)
    with pytest.raises(SettingsError, match="needs the readings"):
        gridahead.scenarios(forecast=table)


@pytest.mark.slow
def test_our_own_forecast_file_gives_the_checkpoints_medians_and_another_comes_before_them(trained, tmp_path):
    case, day = site(weather()), "2025-02-05"
    gridahead.forecast(trained, trained / "weather.csv", issued=day).save(tmp_path)
    fans = [
        gridahead.dispatch(case, day=day, **keys).fans["town"]
        for keys in ({"checkpoints": trained}, {"forecast": tmp_path / "forecast.csv"})
    ]
    pd.testing.assert_frame_equal(*fans, rtol=1e-4)
    short = issue(9.0, pd.Timestamp(day, tz="UTC"), 6, width=1)
    both = gridahead.dispatch(case, day=day, checkpoints=trained, forecast=short, controller="stochastic").fans["town"]
    assert both["median"].tolist() == pytest.approx([9] * 6 + fans[0]["median"].tolist()[6:])


@pytest.mark.slow
def test_a_generators_paths_follow_the_outside_forecast():
    folder = STORED / "format1"
    keys = {"case": folder / "case.yaml", "day": "2025-02-08", "checkpoints": folder / "timevae.ckpt", "count": 50}
    low, high = (
        gridahead.scenarios(**keys, forecast=issue(level, pd.Timestamp("2025-02-07", tz="UTC"), 48))
        .table["load"]
        .mean()
        for level in (6.0, 12.0)
    )
    assert high - low > 3


def assert_no_peeking(case, table, day, controllers, **keys):
    """Changing what is issued after some time changes the steps from the next issue on, and none before."""
    moment = pd.Timestamp(f"{day} 18:00Z")
    changed = table.copy()
    changed.loc[table["issued"] >= moment, table.columns[3:]] *= 1.7
    results = [
        gridahead.backtest(case, day=day, days=2, controllers=controllers, forecast=one, **keys)
        for one in (table, changed)
    ]
    for name in controllers:
        before, after = (result.operations[name].happened.table for result in results)
        pd.testing.assert_frame_equal(before[before.index < moment], after[after.index < moment], obj=name)
        assert not before.equals(after), name
    assert "no_forecast" not in results[0].flags


@pytest.mark.slow
@pytest.mark.parametrize("width", [None, 1.5])
def test_no_controller_sees_a_forecast_before_it_is_issued(width):
    controllers = ["deterministic", "mpc", "stochastic", "chance", "interval", "robust"]
    price = {"value": 0.3, "periods": [{"from": "00:00", "to": "06:00", "price": 0.1}]}
    devices = {"grid": grid(price, imbalance=IMBALANCE), "town": load("load"), "store": storage(20, 5, 0.9)}
    table = issues(READINGS, "2025-01-06", "2025-01-16 18:00", width=width)
    assert_no_peeking(plant(devices, READINGS, step="3h"), table, DAY, controllers, controller={"count": 20, "keep": 3})


@pytest.mark.slow
def test_no_agent_sees_a_forecast_before_it_is_issued():
    folder = STORED / "format1"
    moments = pd.date_range("2025-02-05", "2025-02-09", freq="6h", tz="UTC")
    table = pd.concat([issue(10.0, moment, 48, width=1) for moment in moments], ignore_index=True)
    keys = {"checkpoints": folder / "ppo.ckpt", "controller": {"shield": False}, "screen": False}
    assert_no_peeking(folder / "case.yaml", table, "2025-02-07", ["ppo"], **keys)


@pytest.mark.slow
def test_the_example_of_the_docs_beats_yesterdays_values():
    names = {}
    exec(blocks("own-forecasts.md")[0][1], names)
    costs = names["result"].rows["cost"]
    assert costs["perfect"] < costs["deterministic"] < costs["naive"]
    assert not names["result"].flags
