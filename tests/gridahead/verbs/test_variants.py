"""Variants with models of their own, walking forward, and runs side by side."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import gridahead
from forecasting.pipeline.forecaster import Predictor
from gridahead import backtest
from gridahead.operation import bench
from gridcore.errors import CheckpointError, DataError, SettingsError
from tests.helpers import DAY, TINY, frame, grid, load, make_case, renewable, storage, weather

TRADER = grid(0.1, imbalance={"short_price": 0.3, "long_price": 0})
SITE = {"grid": TRADER | {"day_ahead_lead": "12h"}, "load": load("load"), "pv": renewable("pv"), "battery": storage(30)}
QUICK = {"model": {"name": "elm", "samples": 200, "hidden": 8}, "targets": ["load"]}
UNSEEN = "2025-02-03"


def forecast_of(median, spread=0.5, days=1):
    times = pd.date_range(DAY, periods=24 * days, freq="1h", tz="UTC")
    quantiles = {"q0.1": median - spread, "q0.5": median, "q0.9": median + spread}
    return pd.DataFrame({"issued": times[0], "time": times, "series": "load", **quantiles})


@pytest.fixture
def steady(tmp_path):
    return make_case(tmp_path, {"grid": TRADER, "load": load("load")}, frame({"load": [2.0] * 24 * 7}))


def test_each_forecast_is_priced_beside_its_pinball_loss(steady):
    variants = {"right": {"forecast": forecast_of(2.0, days=5)}, "low": {"forecast": forecast_of(1.0, days=5)}}
    result = backtest(steady, day=DAY, days=5, controllers=list(variants), variants=variants)
    rows = result.rows
    assert rows.loc[["right", "low"], "cost"].tolist() == pytest.approx([120 * 0.2, 120 * (0.1 + 0.3)])
    losses = [(0.1 * 0.5 + 0 + 0.1 * 0.5) / 3, (0.1 * 1.5 + 0.5 * 1 + 0.9 * 0.5) / 3]
    assert rows.loc[["right", "low"], "pinball"].tolist() == pytest.approx([100 * loss / 2 for loss in losses])
    differences = result.differences.set_index(["run", "against"])
    assert differences.loc["low", "right"].tolist() == [pytest.approx(24)] * 3 + [False]
    assert differences.loc[("right", "naive"), "tie"]
    assert "What the forecasts were worth" in result.files()["report.html"]


def test_a_variant_without_models_does_without_those_of_the_backtest(steady):
    variants = {"none": {"checkpoints": []}, "inherits": {"window": "2h"}}
    result = backtest(steady, day=DAY, days=1, controllers=list(variants), variants=variants, forecast=forecast_of(1.0))
    assert result.rows.loc[list(variants), "cost"].tolist() == pytest.approx([24 * 0.2, 24 * 0.4])
    assert result.rows.loc[list(variants), "forecast"].tolist() == ["naive", "trained"]


def test_equal_runs_are_operated_once(steady, tmp_path, monkeypatch):
    forecast_of(1.0).to_csv(tmp_path / "low.csv", index=False)
    calls, operate = [], bench.operate
    monkeypatch.setattr(bench, "operate", lambda provider, *rest: calls.append(provider) or operate(provider, *rest))
    monkeypatch.chdir(tmp_path)
    variants = {
        "a": {"forecast": "low.csv"},
        "b": {"forecast": tmp_path / "low.csv"},
        "c": {"forecast": "low.csv", "window": "2h"},
        "d": {"forecast": "naive"},
    }
    backtest(steady, day=DAY, days=1, controllers=list(variants), variants=variants)
    assert (len(calls), len(set(calls))) == (4, 3)  # perfect, naive, a and c, of which the last two share forecasts


@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        ({"variants": {"a": {"checkpoints": ["absent.ckpt"]}}}, CheckpointError, "variants.a: .*absent.ckpt"),
        ({"variants": {"a": {"train": {"model": "elm"}}}}, SettingsError, "variants.a: train needs retrain"),
        ({"variants": {"a": {"retrain": "2d", "forecast": "naive"}}}, SettingsError, "variants.a: forecast=naive"),
        ({"variants": {"a": {"controller": "ppo", "checkpoints": []}}}, SettingsError, "needs an agent"),
        ({"retrain": "36h"}, SettingsError, "retrain: must be whole days"),
        ({"retrain": "2d", "forecast": "perfect"}, SettingsError, "what retrain trains unused"),
        ({"retrain": "2d", "train": "elm"}, SettingsError, "train holds keys"),
        ({"retrain": "2d", "train": {"split": {"test": DAY}}}, SettingsError, "train.split has no part"),
        ({"retrain": "2d", "train": {"horizn": "24h"}}, SettingsError, 'unknown key "horizn"'),
        ({"retrain": "2d", "train": {"model": "ppo"}}, SettingsError, "only forecasters are retrained"),
        ({"retrain": "2d", "train": {"data": {"step": "2h"}}}, SettingsError, "data.step has no part"),
        ({"retrain": "2d"}, DataError, "no forecaster can be trained by 2025-01-15 00:00.*needs at least 8 days"),
        ({"executor": 2}, SettingsError, "executor: must have a map"),
    ],
)
def test_what_does_not_fit_is_named(steady, keys, error, message):
    with pytest.raises(error, match=message):
        backtest(steady, day=DAY, days=1, **keys)


@pytest.mark.slow
def test_a_variants_checkpoints_give_what_they_give_alone(tmp_path, trained):
    case = make_case(tmp_path, SITE, weather())
    late = gridahead.train(case=case, seed=1, split={"validation": "2025-01-30", "test": "2025-02-06"}, **TINY)
    variants = {"late": {"checkpoints": [late]}, "loaded": {"checkpoints": gridahead.load_model(trained)}}
    shared = {"day": UNSEEN, "days": 2, "checkpoints": trained}
    rows = backtest(case, controllers=["deterministic", *variants], variants=variants, **shared).rows
    alone = backtest(case, controllers=["deterministic"], **shared | variants["late"]).rows
    assert rows.loc["late", "cost"] == pytest.approx(alone.loc["deterministic", "cost"])
    assert rows.loc["late", "cost"] != rows.loc["loaded", "cost"] == pytest.approx(rows.loc["deterministic", "cost"])
    assert rows.query("in_sample").index.tolist() == ["late"]


@pytest.mark.slow
def test_a_further_run_on_the_same_forecasts_computes_none(tmp_path, trained, monkeypatch):
    calls, quantiles = [], Predictor.quantiles
    monkeypatch.setattr(Predictor, "quantiles", lambda *arguments: calls.append(1) or quantiles(*arguments))
    case, counts = make_case(tmp_path, SITE, weather()), []
    variants = {"a": {"checkpoints": trained}, "b": {"checkpoints": trained, "follow_meter": True}}
    for names in (["a"], ["a", "b"]):
        calls.clear()
        result = backtest(
            case, day=UNSEEN, days=2, controllers=names, variants={name: variants[name] for name in names}
        )
        counts.append(len(calls))
    assert counts[0] == counts[1] > 0
    assert "no_forecaster" not in result.flags


@pytest.mark.slow
def test_two_agents_share_a_backtest_and_its_plans(agent):
    other = gridahead.load_model(agent)
    for weights in other.actor.parameters():
        weights.data += 0.3
    variants = {"a": {"checkpoints": [agent]}, "b": {"checkpoints": [other]}}
    variants = {name: {"controller": "ppo", "shield": False, **keys} for name, keys in variants.items()}
    result = backtest(agent / "case.yaml", days=1, controllers=list(variants), variants=variants)
    assert result.rows.loc["a", "cost"] != result.rows.loc["b", "cost"]
    assert result.operations["a"].plans == result.operations["b"].plans == result.operations["naive"].plans


@pytest.mark.slow
def test_retraining_learns_from_no_reading_that_has_not_arrived(tmp_path):
    delay = "3h"

    def run(series):
        case = make_case(tmp_path, SITE, series, measurement_delay=delay)
        result = backtest(case, day=UNSEEN, days=4, controllers=["plan"], retrain="2d", train=QUICK)
        assert not {"in_sample"} & set(result.flags)
        assert result.summary["retrained"]["plan"] == ["2025-02-02T12:00:00+00:00", "2025-02-04T12:00:00+00:00"]
        return [plan.fans["load"] for plan in result.operations["plan"].plans.values()]

    def changed(time):
        series = weather()
        series.loc[pd.Timestamp(time, tz="UTC") - pd.Timedelta(delay) :, "load"] += 2
        return run(series)

    before, after = run(weather()), changed("2025-02-04 12:00")
    assert [np.array_equal(*fans) for fans in zip(before, after, strict=True)] == [True, True, True, False]


@pytest.mark.slow
def test_each_interval_has_a_forecaster_of_its_own(tmp_path):
    case = make_case(tmp_path, SITE, weather())
    variants = {"once": {"retrain": "4d"}, "other": {"train": {"seed": 1}}}
    keys = {"controllers": ["deterministic", *variants], "variants": variants, "retrain": "2d", "train": QUICK}
    result = backtest(case, day=UNSEEN, days=4, **keys)
    fans = {name: result.operations[name].fans["load"].reshape(4, -1) for name in keys["controllers"]}
    assert (fans["deterministic"] == fans["once"]).all(axis=1).tolist() == [True, True, False, False]
    assert not (fans["deterministic"] == fans["other"]).all(axis=1).any()


@pytest.mark.slow
def test_a_users_controller_sees_the_retrained_forecasts_and_nothing_later(tmp_path):
    class Watcher:
        name = "watcher"

        def __init__(self):
            self.seen = {}

        def decide(self, observation):
            self.seen[observation.time] = observation.forecast["load"].to_numpy()
            return {}

    def seen(series):
        watcher = Watcher()
        backtest(
            make_case(tmp_path, SITE, series), day=UNSEEN, days=2, controllers=[watcher], retrain="1d", train=QUICK
        )
        return watcher.seen

    changed, cut = weather(), pd.Timestamp(f"{UNSEEN} 12:00", tz="UTC")
    changed.loc[cut:, "load"] += 2
    before, after = seen(weather()), seen(changed)
    assert [np.array_equal(before[time], after[time]) for time in before][:14] == [True] * 13 + [False]


@pytest.mark.slow
def test_runs_side_by_side_give_the_same_result(tmp_path):
    case = make_case(tmp_path, SITE, weather(), measurement_delay="1h")
    keys = {"day": UNSEEN, "days": 2, "retrain": "1d", "train": QUICK, "variants": {"short": {"window": "2h"}}}
    keys["controllers"] = ["deterministic", "short", "rule", "plan"]
    serial = backtest(case, **keys)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        parallel = pickle.loads(pickle.dumps(backtest(case, executor=pool, **keys)))
    pd.testing.assert_frame_equal(parallel.rows, serial.rows, rtol=1e-6)
    assert parallel.warnings == serial.warnings != ()


def test_charge_that_is_only_moved_between_days_widens_no_interval(tmp_path):
    devices = {"grid": grid(0.2), "load": load("load"), "battery": storage(10) | {"start_soc": 1, "end_soc": 1}}
    case = make_case(tmp_path, devices, frame({"load": [2.0] * 24 * 7}), step="6h")
    result = backtest(case, day=DAY, days=5, controllers=["rule"])
    daily = result.operations["rule"].daily_costs - result.operations["idle"].daily_costs
    assert daily == pytest.approx([-2, 0, 0, 0, 2])
    found = result.differences.set_index(["run", "against"]).loc["idle", "rule"]
    assert found.tolist() == [pytest.approx(0, abs=1e-9)] * 3 + [True]


def test_a_peak_that_is_lower_on_every_day_is_no_tie_for_being_billed_on_the_first(tmp_path):
    devices = {
        "grid": grid(0.2, demand_charges=[{"price": 10}]),
        "load": load("load"),
        "battery": storage(100, end_soc=0.5),
    }
    case = make_case(tmp_path, devices, frame({"load": np.tile([1.0, 1, 5, 1], 7)}, step="6h"), step="6h")
    found = backtest(case, day=DAY, days=5, controllers=["plan"]).differences.set_index(["run", "against"])
    assert found.loc["idle", "optimum"].tolist() == [pytest.approx(10 * (5 - 2), abs=0.1)] * 3 + [False]
