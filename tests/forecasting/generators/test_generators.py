import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from forecasting.generators import fitting
from forecasting.generators.evaluation import copula_days, likeness, novelty, path_scores
from gridahead import dispatch, forecast, load_model, scenarios, train
from gridahead.cli import run
from gridahead.inputs.checkpoints import load_checkpoints
from gridcore.errors import CheckpointError, DataError, SettingsError
from tests.helpers import grid, load, make_case, renewable, weather

STORED = Path(__file__).parents[2] / "stored" / "format1"
QUIET = {"enable_progress_bar": False}
SPLIT = {"validation": "2025-04-11", "test": "2025-04-21"}
SHORT = {"split": {"validation": "2025-01-26", "test": "2025-02-04"}, "trainer": {"max_epochs": 2, **QUIET}}
SMALL = {"name": "timegan", "hidden": 8, "batch_size": 8, "batches_per_epoch": 5}
SITE = {"grid": grid(), "load": load("load"), "pv": renewable("pv")}


def two_skies(days=120):
    """Return two PV plants at 15 minutes whose days are sunny or cloudy, half and half, and a forecast of one."""
    random, times = np.random.default_rng(0), pd.date_range("2025-01-01", periods=96 * days, freq="15min", tz="UTC")
    sun = np.sin((np.arange(96) / 4 - 6) / 12 * np.pi).clip(0).round(6)
    sky = np.where(random.permutation(days) % 2, 0.9, 0.3)[:, None] + random.normal(0, 0.03, (days, 1))
    east, west = (size * sun * (sky + random.normal(0, 0.03, (days, 96))) for size in (20, 500))
    return pd.DataFrame({"east": east.ravel(), "west": west.ravel(), "east_ahead": (20 * sun * sky).ravel()}, times)


@pytest.fixture(scope="module", params=["timegan", "timevae"])
def learnt(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    model = {"name": request.param, "hidden": 16, "batch_size": 16, "batches_per_epoch": 60, "learning_rate": 0.01}
    keys = {"known": ["east_ahead"], "split": SPLIT, "trainer": {"max_epochs": 3, **QUIET}, "out": folder}
    train(two_skies(), model=model, **keys).save(folder)
    return folder


@pytest.mark.slow
def test_new_days_keep_both_types_with_units_and_times(learnt, tmp_path):
    assert run(["scenarios", f"checkpoints=[{learnt}/model.ckpt]", "count=200", f"out={tmp_path}"]) == 0
    days = pd.read_csv(tmp_path / "scenarios.csv", parse_dates=["time"])
    assert (list(days), len(days)) == (["scenario", "weight", "time", "east", "west"], 200 * 96)
    noon = days[days["time"].dt.hour == 12].groupby("scenario")[["east", "west"]].mean() / [20, 500]
    for level in (0.3, 0.9):
        assert 0.3 < (abs(noon - level) < 0.15).all(axis=1).mean() < 0.7
    assert days["east"].min() == days["east"][days["time"].dt.hour < 5].max() == 0
    metrics = json.loads((learnt / "metrics.json").read_text())
    measures = metrics["all_days"]["model"]
    assert measures["correlation_error"] < 0.08 and metrics["all_days"]["resampled"]["novelty"] < 1e-6
    if learnt.name.startswith("timegan"):
        assert 0.8 < measures["ramp_ratio"] < 1.2 and measures["novelty"] > 0.8
        logged = pd.read_csv(next(learnt.glob("logs/*/metrics.csv")))
        assert {"reconstruction", "supervised", "adversarial", "discriminator"} <= set(logged)


def test_conditioned_paths_follow_the_known_forecast(learnt):
    series = two_skies()
    noons = series["east_ahead"].at_time("12:00")["2025-04-22":]
    for noon in (noons.idxmin(), noons.idxmax()):
        paths = scenarios(learnt, series, issued=str(noon.date()), count=50).table
        assert paths["east"][paths["time"] == noon].mean() == pytest.approx(noons[noon], abs=1)


@pytest.mark.slow
def test_the_test_period_touches_nothing_and_an_interruption_neither(tmp_path, monkeypatch):
    larger = weather()
    larger[SHORT["split"]["test"] :] *= 10
    first, step = train(weather(), model=SMALL, **SHORT).model, fitting.GeneratorModule.training_step

    def interrupted(self, *arguments):
        if self.steps == 7:
            raise KeyboardInterrupt
        return step(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fitting.GeneratorModule, "training_step", interrupted)
        train(larger, model=SMALL, out=tmp_path, **SHORT)
    train(larger, model=SMALL, out=tmp_path, resume=True, **SHORT).save(tmp_path)
    assert torch.load(tmp_path / "model.ckpt", weights_only=True)["kind"] == "generator"
    second = load_checkpoints(tmp_path)[0].model
    assert np.array_equal(*(trained.new_days(5, np.random.default_rng(0)) for trained in (first, second)))


@pytest.mark.slow
def test_a_generator_among_the_checkpoints_gives_the_scenarios(tmp_path, trained):
    case = make_case(tmp_path, SITE, weather(), step="30min")
    result = train(case=case, model=SMALL, checkpoints=trained, **SHORT)
    assert f"{result.model.layout.validation_energy[1]:.3f}" in result.details
    generator, beaten = (
        replace(result.model, layout=result.model.layout.model_copy(update={"validation_energy": energy}))
        for energy in ((1, 2), (2, 1))
    )

    def plan(checkpoints, **options):
        controller = {"name": "stochastic", "count": 30, "keep": 3, **options}
        return dispatch(case, day="2025-02-06", controller=controller, checkpoints=checkpoints)

    both, copula = plan([trained, generator]), plan([trained])
    assert both.flags == () and both.cost != copula.cost == plan([trained, generator], source="copula").cost
    unused = plan([trained, beaten])
    assert (unused.flags, unused.cost) == (("generator_unused",), copula.cost)
    assert plan([trained, beaten], source="generator").cost == both.cost
    assert "generator_mismatch" in plan([beaten]).flags
    by_model, by_copula = (
        scenarios(checkpoints, case=case, day="2025-02-06", count=400).scenarios.values
        for checkpoints in ([trained, generator], [trained])
    )
    levels = [0.1, 0.5, 0.9]
    assert np.quantile(by_model, levels, axis=0) == pytest.approx(np.quantile(by_copula, levels, axis=0), rel=0.02)
    with pytest.raises(CheckpointError, match="holds a generator, and a forecaster is needed"):
        forecast(generator, weather())
    with pytest.raises(CheckpointError, match="makes days in UTC, and those of the case are in Asia/Tokyo"):
        dispatch(make_case(tmp_path, SITE, weather(), timezone="Asia/Tokyo"), day="2025-02-06", checkpoints=generator)


def test_paths_spread_like_their_forecast_but_not_those_of_an_old_checkpoint(learnt):
    def spread(model, size):
        forecast = 0.5 * model.layout.peaks * np.ones(model.network.frame.steps)
        paths = model.following(forecast, 50, np.random.default_rng(0), np.stack([size * forecast] * 2))
        return paths[:, 0, paths.shape[2] // 2].std()

    new, old = load_model(learnt), load_model(STORED / "timegan.ckpt")
    assert spread(new, 0.2) == pytest.approx(2 * spread(new, 0.1), rel=0.05)
    assert spread(old, 0.2) == spread(old, 0.1) > 0


def test_gaps_and_clock_changes():
    series = weather(50, start="2025-03-01", zone="Europe/Berlin")
    series["2025-03-05":"2025-03-08"] = np.nan
    result = train(series, model=SMALL | {"day_types": 2}, trainer=SHORT["trainer"])
    assert result.judgement.days["real"][:, 1].min() > 0.1  # the gap was left out, and not learnt as zeros
    days = scenarios(result, day="2025-10-26", count=2).table
    assert len(days) == 2 * 25 and days["pv"][days["time"].dt.hour < 5].max() == 0
    with pytest.raises(DataError, match="training period has 9 days .* needs 14"):
        train(weather(14), model=SMALL)
    with pytest.raises(SettingsError, match="day_types: 40 are too many for 21 training days"):
        train(weather(30), model=SMALL | {"day_types": 40})


class TestSeasons:
    @pytest.fixture(scope="class")
    @classmethod
    def model(cls):
        """From January to June, PV grows from 1 to 6 kW. The shop takes 10 kW on weekdays and 4 kW at weekends."""
        times = pd.date_range("2025-01-01", "2025-07-10", freq="3h", tz="UTC")
        noise = np.random.default_rng(0).normal(1, 0.05, (2, len(times)))
        sun = times.hour.isin([9, 12, 15]) * (0.5 + times.dayofyear / 30.4)
        series = pd.DataFrame({"pv": sun * noise[0], "shop": np.where(times.dayofweek < 5, 10, 4) * noise[1]}, times)
        split = {"validation": "2025-07-01", "test": "2025-07-05"}
        return train(series, model=SMALL, split=split, trainer=SHORT["trainer"]).model

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("day", "pv", "shop"),
        [("2026-01-14", 1, 10), ("2026-01-17", 1, 4), ("2026-04-15", 4, 10), ("2026-06-14", 6, 4), (None, 3.5, 8.3)],
    )
    def test_new_days_are_of_their_season_and_part_of_the_week(self, model, day, pv, shop):
        drawn = scenarios(model, day=day, count=200)
        noon = drawn.table[drawn.table["time"].dt.hour == 12]
        assert [noon["pv"].mean(), noon["shop"].mean()] == pytest.approx([pv, shop], abs=0.5)
        assert not drawn.warnings

    @pytest.mark.slow
    def test_an_unseen_season_takes_the_nearest_and_is_warned_of(self, model, caplog):
        drawn = scenarios(model, day="2026-11-11", count=50)
        assert drawn.summary["flags"] == ["season_unseen"] and drawn.table["pv"].max() < 3
        assert "no day within 52 days of 11 November" in caplog.text

    def test_an_old_checkpoint_gives_the_same_days_and_says_that_it_knows_no_seasons(self):
        stored = STORED / "timegan.ckpt"
        dated, undated = (scenarios(stored, day=day, count=2) for day in ("2025-07-01", None))
        assert np.array_equal(dated.scenarios.values, undated.scenarios.values)
        assert "too old to know seasons" in dated.summary["warnings"][0] and not undated.warnings


class TestJudging:
    random = np.random.default_rng(0)
    walks = np.repeat(random.standard_normal((400, 1, 24)).cumsum(axis=2), 2, axis=1) + random.normal(
        0, 0.3, (400, 2, 24)
    )

    def test_each_measure_notices_its_fault(self):
        made, real = self.walks[:200], self.walks[200:]
        same = likeness(made, real, 0)
        assert same["discriminative"] < 0.1 and same["ramp_ratio"] == pytest.approx(1, abs=0.05)
        assert likeness(real + 0.5, real, 0)["marginal_distance"] == pytest.approx(50)
        assert likeness(2 * real, real, 0)["ramp_ratio"] == pytest.approx(2)
        assert likeness(made * [[1], [-1]], real, 0)["correlation_error"] == pytest.approx(2, abs=0.05)
        shuffled = likeness(np.random.default_rng(1).permuted(made, axis=0), real, 0)
        assert shuffled["discriminative"] > 0.45 and shuffled["autocorrelation_error"] > 0.5
        assert shuffled["predictive"] > 2 * same["predictive"]
        assert (novelty(real, real), novelty(made, real)) == pytest.approx((0, 1), abs=0.1)
        assert likeness(copula_days(made, 500, np.random.default_rng(1)), real, 0)["ramp_ratio"] < 1.15

    def test_the_copula_does_not_take_the_jitter_of_a_calm_for_ramps(self):
        random = np.random.default_rng(0)
        wind = (6 * gaussian_filter1d(random.standard_normal((200, 1, 96)), 8)).clip(0, 1)
        wind += random.uniform(0, 0.003, wind.shape)
        assert np.diff(copula_days(wind, 300, random)).std() == pytest.approx(np.diff(wind).std(), rel=0.15)

    def test_path_scores_by_formula(self):
        paths = stats.norm.ppf((np.arange(1000) + 0.5) / 1000).reshape(-1, 1, 1)
        scores, exact = (
            path_scores(paths, np.ones((1, 1))),
            2 * stats.norm.cdf(1) - 1 + 2 * stats.norm.pdf(1) - np.pi**-0.5,
        )
        assert (scores["crps"], scores["energy"], scores["coverage_80"]) == pytest.approx(
            (100 * exact, 100 * exact, 1), rel=2e-3
        )

    def test_the_variogram_score_sees_lost_coherence(self):
        paths, shuffled = self.walks[:100], np.random.default_rng(1).permuted(self.walks[:100], axis=0)
        right, wrong = (
            pd.DataFrame(path_scores(drawn, day) for day in self.walks[-20:]).mean() for drawn in (paths, shuffled)
        )
        assert wrong["crps"] == pytest.approx(right["crps"]) and wrong["variogram"] > 2 * right["variogram"]
