"""The models, their inputs, and real histories."""

import numpy as np
import pandas as pd
import pytest
from pvlib.solarposition import spa_python
from scipy.optimize import linprog
from scipy.stats import norm

import gridahead
from forecasting.features.correlation import lagged_correlations, partial_autocorrelation
from forecasting.features.local_clock import local_clock
from forecasting.features.solar import locate_plant, sun_height
from forecasting.models.elm import quantile_regression
from forecasting.probabilistic.quantiles import KNOTS, interpolation, normal_scores
from gridahead.inputs.checkpoints import load_forecasters
from gridcore.errors import DataError, SettingsError
from tests.helpers import LONGER, TINY, frame, measured, weather


def quantiles(rows):
    return rows.filter(like="q0").to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cnn", "lstm", "cnn_lstm_paper", "elm"])
def test_each_model_learns_and_comes_back_from_its_checkpoint(tmp_path, name):
    table = weather()
    options = {"samples": 600, "hidden": 10} if name == "elm" else {"batches_per_epoch": 40, "batch_size": 32}
    trainer = LONGER["trainer"] | {"max_epochs": 2}
    result = gridahead.train(
        table, horizon="6h", model={"name": name, **options}, trainer=trainer, split={"every": "6h"}
    )
    assert result.metrics["test"]["skill"]["persistence"]["pinball"] > 0.2
    assert (np.diff(quantiles(result.table)) >= 0).all()
    result.save(tmp_path)
    issued = result.table["issued"].iloc[-1]
    again = gridahead.forecast(tmp_path / "model.ckpt", table, issued=issued).table
    assert quantiles(again) == pytest.approx(quantiles(result.table[result.table["issued"] == issued]), abs=1e-3)
    layers = {type(layer).__name__ for layer in load_forecasters(tmp_path / "model.ckpt")[0].network.modules()}
    assert ("Conv1d" in layers, "LSTM" in layers) == ("cnn" in name, "lstm" in name)


def test_the_quantile_regression_matches_its_primal_program():
    random, levels, count = np.random.default_rng(0), np.array([0.2, 0.25, 0.9]), 40
    features = np.column_stack([np.ones(count), random.normal(size=(count, 2))])
    outcomes = (0.5 + 0.4 * features[:, 1] + 0.2 * features[:, 2] * random.normal(size=count)).clip(0, 1)
    fitted = features @ quantile_regression(features, outcomes, levels, np.zeros(count), np.ones(count))
    assert (np.diff(fitted, prepend=0, append=1) > -1e-5).all()

    by_level, identity = np.kron(np.eye(3), features), np.eye(3 * count)
    order = np.kron([[-1, 0, 0], [1, -1, 0], [0, 1, -1], [0, 0, 1]], features)
    primal = linprog(
        np.concatenate([np.zeros(9), levels.repeat(count), 1 - levels.repeat(count)]),
        np.hstack([order, np.zeros((4 * count, 6 * count))]),
        np.repeat([0, 0, 0, 1], count),
        np.hstack([by_level, identity, -identity]),
        np.tile(outcomes, 3),
        [(None, None)] * 9 + [(0, None)] * (6 * count),
    )
    errors = outcomes[:, None] - fitted
    assert np.maximum(levels * errors, (levels - 1) * errors).sum() == pytest.approx(primal.fun, rel=1e-4)


def test_levels_between_and_beyond_the_knots_are_exact_for_a_normal_law():
    levels, at_knots = np.array([0.001, 0.13, 0.5, 0.975, 0.999]), norm.ppf(KNOTS, 7, 2)
    assert at_knots @ interpolation(norm.ppf(levels)) == pytest.approx(norm.ppf(levels, 7, 2), abs=1e-4)
    assert normal_scores(np.tile(at_knots, (3, 1)), np.array([-1.0, 7.5, 15])) == pytest.approx([-4, 0.25, 4], abs=1e-4)


def test_any_levels_can_be_asked_for(trained):
    result = gridahead.train(weather(), quantiles=[0.975, 0.025], **TINY)
    assert list(result.table)[3:] == ["q0.025", "q0.975"]
    rows = gridahead.forecast(trained, weather(), quantiles=99).table
    assert list(rows)[3:] == [f"q{n / 100:g}" for n in range(1, 100)]
    assert (np.diff(quantiles(rows)) >= 0).all()
    assert rows["q0.3"].to_numpy() == pytest.approx(gridahead.forecast(trained, weather()).table["q0.3"], abs=1e-5)
    with pytest.raises(SettingsError, match="quantiles"):
        gridahead.forecast(trained, weather(), quantiles=[0.5, 1])


@pytest.mark.slow
@pytest.mark.parametrize("change", [0.4, 2.5])
def test_intervals_follow_a_change_in_the_errors(change):
    hours = np.arange(150 * 24)
    noise = np.random.default_rng(0).normal(size=len(hours)) * np.where(hours < 60 * 24, 1, change)
    table = frame({"load": 100 + 20 * np.sin(hours / 24 * 2 * np.pi) + noise}, start="2025-01-01")
    coverage = {}
    for calibrate in (True, False):
        options = {"model": LONGER["model"] | {"calibrate": calibrate, "history": False}, "trainer": LONGER["trainer"]}
        rows = gridahead.train(
            table, horizon="24h", split={"validation": "2025-02-15", "test": "2025-03-02"}, **options
        ).table
        rows = rows[rows["time"] >= "2025-04-05"]
        coverage[calibrate] = (
            pd.Series(table["load"][rows["time"]].to_numpy(), rows.index).between(rows["q0.1"], rows["q0.9"]).mean()
        )
    assert abs(coverage[True] - 0.8) < 0.08
    assert abs(coverage[False] - 0.8) > 0.17


def test_calibration_uses_no_error_from_after_the_issue(trained):
    table = weather(60)
    for issued, factor in (("2025-02-20 00:00", 9), ("2025-02-20 00:00", np.nan), ("2025-02-20 23:00", 0)):
        later = table.copy()
        later.loc[issued:] *= factor
        assert gridahead.forecast(trained, later, issued=issued).table.equals(
            gridahead.forecast(trained, table, issued=issued).table
        )


def test_wind_stays_within_its_rating():
    walk = pd.Series(np.random.default_rng(0).normal(size=960)).ewm(alpha=0.05).mean()
    table = frame({"wind": (5 + 40 * walk).clip(0, 10)}, start="2025-01-01")
    found = quantiles(gridahead.train(table, kind="wind", quantiles=[0.01, 0.99], **TINY).table)
    assert (found.min(), found.max()) == (0, 10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["load", "price"])
def test_values_below_zero_are_forecast(kind):
    table = weather(60)
    # The net load first exports in the test period.
    net = table["load"] - table["pv"] * np.where(table.index < "2025-02-10", 0.1 if kind == "load" else 2, 2)
    split = {"validation": "2025-02-01", "test": "2025-02-10"}
    rows = gridahead.train(net.rename("net"), kind=kind, horizon="24h", split=split, **LONGER).table
    assert rows[(rows["time"] > "2025-02-22") & (rows["time"].dt.hour == 12)]["q0.5"].median() < 0


@pytest.mark.slow
@pytest.mark.parametrize("start", ["2025-01-20", "2025-01-29"])
def test_a_site_that_starts_late(start):
    table = weather()[["pv"]].assign(
        late=lambda rows: 3 * rows["pv"].where(rows.index >= pd.Timestamp(start, tz="UTC"))
    )
    split = {"validation": "2025-01-26", "test": "2025-02-03"}
    errors = gridahead.train(table, split=split, **LONGER).metrics["test"]["mae_by_series"]
    assert errors["late"] < 1.6 * errors["pv"]
    with pytest.raises(DataError, match='"late" has no reading before the test period'):
        gridahead.train(table, split={"validation": "2025-01-12", "test": "2025-01-18"}, **TINY)


@pytest.mark.slow
@pytest.mark.parametrize(("step", "horizon", "days"), [("1min", "2h", 14), ("1h", "7d", 31), ("15min", "48h", 30)])
def test_steps_and_horizons_on_short_histories(step, horizon, days):
    result = gridahead.train(
        weather(days, step), horizon=horizon, split={"every": "5h" if step == "1min" else "24h"}, **LONGER
    )
    assert result.table.groupby(["issued", "series"]).size().eq(pd.Timedelta(horizon) // pd.Timedelta(step)).all()
    assert result.metrics["test"]["skill"]["yesterday"]["pinball"] > 0.1


@pytest.mark.slow
def test_holidays_are_learnt():
    table = weather(400, start="2024-01-01")[["load"]]
    days = table.index.strftime("%m-%d").isin(
        [
            "01-01",
            "01-06",
            "03-29",
            "04-01",
            "05-01",
            "05-09",
            "05-20",
            "05-30",
            "08-15",
            "10-03",
            "11-01",
            "12-25",
            "12-26",
        ]
    )
    table["load"] -= 3 * (days & (table.index.day_of_week < 5) & (table.index.year == 2024))
    split, errors = {"validation": "2024-11-20", "test": "2024-12-20"}, {}
    for holidays in ("DE-BY", ()):
        rows = gridahead.train({"frame": table, "holidays": holidays}, horizon="24h", split=split, **LONGER).table
        rows = rows[rows["time"].dt.strftime("%Y-%m-%d") == "2024-12-25"]
        errors[holidays] = np.abs(table["load"][rows["time"]].to_numpy() - rows["q0.5"]).mean()
    assert errors["DE-BY"] < errors[()] / 2


@pytest.mark.slow
def test_without_history_the_weather_alone_decides():
    random = np.random.default_rng(0)
    table = frame({"u": random.normal(0, 5, 960), "v": random.normal(0, 5, 960)}, start="2025-01-01")
    table["power"] = (np.hypot(table["u"], table["v"]) / 12).clip(0, 1)
    result = gridahead.train(
        table,
        known=["u", "v"],
        kind="wind",
        model=LONGER["model"] | {"history": False, "calibrate": False},
        trainer=LONGER["trainer"],
    )
    assert result.metrics["test"]["model"]["mae"] < 4
    blind, seeing = (
        gridahead.forecast(result, history, issued="2025-02-05").table
        for history in (table.assign(power=np.nan), table)
    )
    assert blind.equals(seeing)


def test_the_sun_stands_where_an_almanac_says():
    # Greenwich at noon of the June solstice, and the equator on a day when the sun is 16.4 minutes early.
    solstice, november = (pd.Timestamp(text, tz="UTC").value for text in ("2024-06-20 12:02", "2024-11-03 05:43:36"))
    assert np.rad2deg(np.arcsin(sun_height(np.array([solstice]), 51.48, 0))) == pytest.approx(
        90 - 51.48 + 23.44, abs=0.1
    )
    assert sun_height(np.array([november]), 0, 0) == pytest.approx(0, abs=0.003)


@pytest.mark.parametrize(("latitude", "longitude"), [(47.4, 8.1), (0, -78.5), (-33.9, 151.2), (65, -147.7)])
def test_the_suns_elevation_matches_pvlib(latitude, longitude):
    # This spacing visits every time of day in every season.
    times = pd.date_range("1990-01-01", "2050-12-31", freq="6007min", tz="UTC")
    elevation = np.rad2deg(np.arcsin(sun_height(times.as_unit("ns").asi8, latitude, longitude)))
    assert np.abs(elevation - spa_python(times, latitude, longitude)["elevation"]).max() < 0.2


def test_a_plant_is_found_from_its_output_and_a_clock_from_its_load():
    table = pd.read_parquet(measured("data/aargau_sites.parquet"))[:"2019-07"]
    step = pd.Timedelta("15min")
    assert locate_plant(table.filter(like="pv").iloc[:, 0], step) == pytest.approx((47.4, 8.1), abs=1.5)
    assert local_clock(table.filter(like="load"), step).startswith("Europe/")
    assert (
        local_clock(weather(300)[["load"]].set_axis(weather(300).index - pd.Timedelta("4h")), pd.Timedelta("1h"))
        == "UTC"
    )


def test_given_coordinates_are_used():
    result = gridahead.train({"frame": weather()[["pv"]], "coordinates": [10, 1]}, **TINY)
    assert result.forecaster.layout.targets[0].coordinates == (10, 1)


def test_correlations_by_lag():
    walk = pd.Series(np.random.default_rng(0).normal(size=20_000)).ewm(alpha=0.2).mean()
    values = pd.DataFrame({"a": walk, "b": walk.shift(3)})
    found = lagged_correlations(values, 4)
    assert found[2, 1, 0] == pytest.approx(values["b"].corr(values["a"].shift(2)), abs=1e-3)
    assert found[3, 1, 0] == pytest.approx(1, abs=1e-3)
    assert partial_autocorrelation(found[:, 0, 0]) == pytest.approx([1, 0.8, 0, 0, 0], abs=0.03)
