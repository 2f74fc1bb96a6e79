import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import gridahead
from forecasting.pipeline.infer_schema import pair_with_sites
from gridahead.inputs.checkpoints import load_forecasters
from gridcore.errors import CheckpointError, DataError, SettingsError
from tests.helpers import LONGER, TINY, frame, weather

SPLIT = {"validation": "2025-01-26", "test": "2025-02-01"}
ISSUED = "2025-02-03T09:00"


@pytest.fixture
def train(tmp_path):
    def run(table, **keys):
        table.to_parquet(tmp_path / "train.parquet")
        return gridahead.train(tmp_path / "train.parquet", **{"split": SPLIT, **TINY, **keys})

    return run


@pytest.fixture
def predict(tmp_path, trained):
    def run(table, checkpoint=trained / "model.ckpt", issued=ISSUED, **keys):
        table.to_parquet(tmp_path / "now.parquet")
        return gridahead.forecast(checkpoint, {"path": str(tmp_path / "now.parquet"), **keys}, issued=issued).table

    return run


@pytest.mark.slow
def test_it_beats_both_baselines_and_scores_them_as_by_hand(train):
    table = weather()
    result = train(table, horizon="24h", targets=["load"], **LONGER)
    scores, peak = result.metrics["test"], table["load"][:"2025-01-25"].max()
    assert scores["model"]["mae"] < min(scores["yesterday"]["mae"], scores["persistence"]["mae"])
    assert scores["yesterday"]["mae"] == pytest.approx(100 * table["load"].diff(24)["2025-02-01":].abs().mean() / peak)
    rows = result.table
    levels, errors = (
        np.arange(1, 10) / 10,
        table["load"][rows["time"]].to_numpy()[:, None] - rows.filter(like="q0").to_numpy(),
    )
    assert scores["model"]["pinball"] == pytest.approx(
        100 * np.maximum(levels * errors, (levels - 1) * errors).mean() / peak, rel=1e-4
    )


@pytest.mark.slow
def test_the_test_period_does_not_touch_the_checkpoint_and_seed_0_repeats(train):
    table = weather()
    changed = table.copy()
    changed.loc["2025-02-01":] *= 10
    first = train(table, seed=0).forecaster.to_bytes()
    assert train(changed, seed=0).forecaster.to_bytes() == first
    assert train(table, seed=1).forecaster.to_bytes() != first


def test_later_readings_leave_a_forecast_unchanged_and_earlier_ones_do_not(predict):
    table = weather()
    later, earlier = table.copy(), table.copy()
    later.loc["2025-02-03 09:00":] += 5
    earlier.loc["2025-02-03 08:00"] += 5
    assert predict(later).equals(predict(table))
    assert predict(table[:"2025-02-03 08:00"], issued=None).equals(predict(table))
    assert not predict(earlier).equals(predict(table))


@pytest.mark.parametrize("damage", ["none", "huge", "gappy", "short"])
def test_quantiles_never_cross_and_pv_is_zero_at_night(predict, damage):
    table = weather(seed=1)
    table = {
        "none": table,
        "huge": table * 1e4,
        "gappy": table.mask(weather(seed=2) > 9),
        "short": table["2025-02-03":],
    }[damage]
    rows = predict(table)
    quantiles = rows.filter(like="q0").to_numpy()
    assert np.isfinite(quantiles).all()
    assert (np.diff(quantiles) >= 0).all()
    assert (quantiles[rows["series"] == "pv"] >= 0).all()
    assert not quantiles[(rows["series"] == "pv") & ~rows["time"].dt.hour.between(6, 18)].any()


@pytest.mark.slow
def test_missing_weeks_are_masked_not_learnt_as_zeros(train):
    table = weather()[["load"]] + 100
    table.loc["2025-01-08":"2025-01-19"] = table.loc["2025-02-03":"2025-02-04"] = np.nan
    result = train(table, **LONGER)
    assert result.table["q0.1"].min() > 95
    assert result.metrics["test"]["model"]["mae"] < 3


@pytest.mark.slow
def test_a_site_that_follows_another_is_forecast_from_it(train):
    walk = pd.Series(np.random.default_rng(0).normal(size=3843)).ewm(alpha=0.3).mean().to_numpy()
    table = frame({"a": walk[3:], "b": walk[:-3]}, start="2025-01-01", step="15min")
    options = {"horizon": "45min", "kind": "load", "split": {**SPLIT, "every": "1h"}, **LONGER}
    options["trainer"] = options["trainer"] | {"max_epochs": 8}
    alone, together = (
        train(table, targets=t, **options).metrics["test"]["mae_by_series"]["b"] for t in (["b"], ["a", "b"])
    )
    assert together < 0.5 * alone


@pytest.mark.slow
def test_a_known_input_is_used_and_may_end_early(train, predict):
    sun = np.random.default_rng(0).uniform(0, 10, 960)
    table = frame({"cooling": 3 * sun + 5, "sun": sun}, start="2025-01-01")
    result = train(table, known=["sun"], **LONGER)
    assert result.metrics["test"]["model"]["mae"] < 0.3 * result.metrics["test"]["yesterday"]["mae"]
    assert predict(table[:"2025-02-03"], result)["q0.5"].between(0, 40).all()


@pytest.mark.slow
@pytest.mark.parametrize(("step", "days"), [("5min", 12), ("20min", 12), ("6h", 40), ("24h", 60)])
def test_any_step_length(train, step, days):
    result = train(weather(days, step)[["load"]], split=None)
    first = result.table.query("issued == issued.min()")
    assert (
        first["time"].tolist()
        == pd.date_range(first["issued"].iloc[0], periods=pd.Timedelta("48h") // pd.Timedelta(step), freq=step).tolist()
    )


def test_test_forecasts_are_issued_from_local_midnight(tmp_path):
    weather(start="2025-03-01").to_csv(tmp_path / "w.csv")
    data = {"path": str(tmp_path / "w.csv"), "timezone": "Europe/Berlin"}
    rows = gridahead.train(data, split={"validation": "2025-03-20", "test": "2025-03-28", "every": "12h"}, **TINY).table
    assert set(rows["issued"].dt.strftime("%H:%M%z")) == {"00:00+0100", "12:00+0100", "00:00+0200", "12:00+0200"}


def test_columns_are_matched_by_name_and_finer_steps_are_averaged(predict):
    table = weather()
    expected = predict(table)
    assert predict(table[["load", "pv"]].assign(extra=1.0)).equals(expected)
    pd.testing.assert_frame_equal(predict(table.resample("15min").ffill()), expected)
    with pytest.raises(CheckpointError, match="steps of 2h.*1h that the forecaster was trained on"):
        predict(table[::2], issued="2025-02-03")
    with pytest.raises(DataError, match='no numeric column "pv"'):
        predict(table[["load"]])
    with pytest.raises(DataError, match="inside a step"):
        predict(table, issued="2025-02-03T09:20")
    with pytest.raises(DataError, match="no reading in the 7d before"):
        predict(table, issued="2031-01-01")


@pytest.mark.slow
def test_a_new_process_in_another_folder_repeats_the_test_forecast(trained, tmp_path):
    command = [
        "forecast",
        f"checkpoints=[{trained}/model.ckpt]",
        f"data.path={trained}/weather.csv",
        "issued=2025-02-03",
        "out=.",
    ]
    subprocess.run([sys.executable, "-m", "gridahead", *command], cwd=tmp_path, check=True)
    again, at_training = pd.read_csv(tmp_path / "forecast.csv"), pd.read_csv(trained / "forecast.csv")
    expected = at_training[at_training["issued"] == "2025-02-03T00:00:00+00:00"].reset_index(drop=True)
    pd.testing.assert_frame_equal(again, expected, atol=1e-4)


def test_a_checkpoint_is_plain_values_and_any_damage_is_noticed(trained, tmp_path):
    content = torch.load(trained / "model.ckpt", weights_only=True)
    assert content["format"] == 1
    raw = (trained / "model.ckpt").read_bytes()
    weight = raw.index(content["weights"]["head.weight"].numpy().tobytes())
    for damaged in (b"", b"text", raw[:-100], raw[:weight] + bytes([raw[weight] ^ 1]) + raw[weight + 1 :]):
        (tmp_path / "bad.ckpt").write_bytes(damaged)
        with pytest.raises(CheckpointError, match="damaged"):
            load_forecasters(tmp_path / "bad.ckpt")[0]
    for change, message in (
        ({"format": 99}, "newer"),
        ({"weights": {}}, "damaged"),
        ({"layout": pd.Timedelta(1)}, "damaged"),
    ):
        torch.save(content | change, tmp_path / "bad.ckpt")
        with pytest.raises(CheckpointError, match=message):
            load_forecasters(tmp_path / "bad.ckpt")[0]


def test_training_stops_early_once_validation_gets_no_better(train):
    noise = frame({"noise": np.random.default_rng(0).normal(size=960)}, start="2025-01-01")
    result = train(noise, trainer={"max_epochs": 60, "patience": 1, "enable_progress_bar": False})
    assert result.metrics["epochs"] < 60


@pytest.mark.parametrize(
    ("days", "keys", "error", "message"),
    [
        (5, {"split": None}, DataError, "needs at least 10 days"),
        (40, {"split": {"validation": "2025-02-01", "test": "2025-01-20"}}, SettingsError, "must come before"),
        (40, {"split": {"test": "2026-01-01"}}, DataError, "nothing to test on"),
        (40, {"targets": ["pv"], "known": ["pv"]}, SettingsError, "forecast itself"),
        (40, {"horizon": "0h"}, SettingsError, "horizon"),
        (40, {"trainer": {"max_epoch": 1}}, SettingsError, 'did you mean "max_epochs"'),
        (40, {"trainer": {"accelerator": "nonsense"}}, SettingsError, "trainer"),
    ],
)
def test_impossible_training_is_refused(train, days, keys, error, message):
    with pytest.raises(error, match=message):
        train(weather(days), **keys)


def test_known_columns_are_paired_with_the_site_in_their_name():
    pairs = pair_with_sites(["power_1", "power_10"], ["u10_10", "u10_1", "holiday", "power_1_ahead"])
    assert pairs == [("u10_1", "u10_10"), ("power_1_ahead", ""), ("holiday", "holiday")]
