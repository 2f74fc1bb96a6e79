"""The pretrained Chronos-2 as a forecaster. All but one test use a tiny one with random weights."""

import json
import logging
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import gridahead
from forecasting.models import pretrained
from forecasting.models.chronos import FOLDER_VARIABLE
from gridcore.errors import CheckpointError, DataError, SettingsError
from tests.helpers import TINY, frame, grid, load, plant, renewable, storage, weather

LEVELS = [0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]
DECILES = [f"q{level}" for level in LEVELS[2:-2]]


def write_tiny(folder, seed=0):
    from chronos.chronos2 import Chronos2Model
    from chronos.chronos2.config import Chronos2CoreConfig

    sizes = {"context_length": 256, "input_patch_size": 16, "input_patch_stride": 16, "output_patch_size": 16}
    sizes |= {"max_output_patches": 4, "quantiles": LEVELS, "use_arcsinh": True, "use_reg_token": True}
    layers = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2, "initializer_factor": 0.7}
    torch.manual_seed(seed)
    Chronos2Model(Chronos2CoreConfig(**layers, chronos_config=sizes)).save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return write_tiny(tmp_path_factory.mktemp("chronos"))


def train(folder, data=None, known=(), horizon="24h", **model):
    model = {"name": "chronos", "pretrained": folder, "finetune": False, **model}
    return gridahead.train(weather(20) if data is None else data, known=known, horizon=horizon, model=model)


@pytest.fixture(scope="module")
def blended(tiny):
    members = [{"name": "cnn_lstm", **TINY["model"]}, {"name": "chronos", "pretrained": tiny, "samples": 20}]
    return gridahead.train(weather(30), model={"name": "ensemble", "members": members}, trainer=TINY["trainer"])


@pytest.mark.slow
def test_as_it_is_it_gives_the_quantiles_of_its_makers_pipeline(tiny):
    from chronos import Chronos2Pipeline

    data = weather(20)[["load"]].assign(heat=np.random.default_rng(0).normal(10, 3, 480))
    data.loc[data.index[400:405], "load"] = np.nan
    trained = train(tiny, data, known=["heat"], calibrate=False, context=100)
    ours = gridahead.forecast(data=data, checkpoints=trained, issued="2025-01-19").table[DECILES]
    past, future = data.iloc[332:432], data.iloc[432:456]
    inputs = {"target": past["load"].to_numpy(), "past_covariates": {"heat": past["heat"].to_numpy()}}
    inputs |= {"future_covariates": {"heat": future["heat"].to_numpy()}}
    theirs = Chronos2Pipeline.from_pretrained(tiny).predict([inputs], prediction_length=24)[0][0].T.numpy()
    np.testing.assert_allclose(ours, np.sort(theirs, axis=1)[:, 2:-2].clip(0), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_adapting_lowers_the_loss_and_pv_stays_dark(tiny):
    plain, adapted = (train(tiny, weather(40), finetune=choice, calibrate=False) for choice in (False, True))
    assert adapted.metrics["test"]["model"]["pinball"] < 0.8 * plain.metrics["test"]["model"]["pinball"]
    for keys in ({"samples": 20}, {"learning_rate": 0.01}):
        other = train(tiny, weather(40), finetune=True, calibrate=False, **keys)
        assert other.metrics["validation_loss"] != adapted.metrics["validation_loss"]
    table = adapted.table
    assert (table.loc[(table["series"] == "pv") & (table["time"].dt.hour < 6), DECILES] == 0).all(axis=None)
    assert (np.diff(table[DECILES], axis=1) >= 0).all()


@pytest.mark.slow
def test_calibration_mends_the_coverage_from_few_forecasts_of_the_past_alone(tiny, monkeypatch):
    longer = frame({"load": np.random.default_rng(0).normal(20, 1, 120 * 24)}, start="2025-01-01")
    data = longer[:"2025-03-01"]
    plain, calibrated = (train(tiny, data, calibrate=choice) for choice in (False, True))
    before, after = (
        gridahead.evaluate(data=longer, checkpoints={"c": found}, day="2025-03-20", every="24h").rows.loc[
            "c", "coverage_80"
        ]
        for found in (plain, calibrated)
    )
    assert before > 0.95
    assert after == pytest.approx(0.8, abs=0.05)
    calls, forecast = [], pretrained.Pretrained.forecast
    monkeypatch.setattr(pretrained.Pretrained, "forecast", lambda *series: calls.append(1) or forecast(*series))
    whole = gridahead.forecast(data=longer, checkpoints=calibrated, issued="2025-04-20 12:00").table
    assert len(calls) == 21 + 1
    cut = gridahead.forecast(data=longer[:"2025-04-20 11:00"], checkpoints=calibrated).table
    pd.testing.assert_frame_equal(whole, cut)


@pytest.mark.slow
def test_a_charger_is_left_uncalibrated(tiny):
    sessions = np.random.default_rng(0).random(30 * 8) < 0.2
    data = frame({"charger": 11 * sessions.repeat(3)})
    plain, calibrated = (
        gridahead.train(
            data, kind="load", model={"name": "chronos", "pretrained": tiny, "finetune": False, "calibrate": choice}
        )
        for choice in (False, True)
    )
    np.testing.assert_allclose(calibrated.table[DECILES], plain.table[DECILES], rtol=0.05, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["2025-01-01", "2025-01-01 23:00"])
def test_three_days_are_enough(tiny, start):
    data = weather(3, start=start)
    trained = train(tiny, data, horizon=None, finetune=True)
    table = gridahead.forecast(data=data, checkpoints=trained).table
    assert len(table) == 2 * 48
    assert np.isfinite(table[DECILES]).all(axis=None)
    assert np.isfinite(trained.metrics["test"]["model"]["pinball"])


@pytest.mark.slow
def test_a_series_without_recent_readings_is_shown_an_earlier_week(tiny):
    trained, data = train(tiny, calibrate=False, context=48), weather(30)
    data.loc["2025-01-25":, "load"] = np.nan
    filled = data.fillna(data.shift(freq="7D"))
    silent, repeated = (gridahead.forecast(trained, one).table.query("series == 'load'") for one in (data, filled))
    assert silent["q0.5"].to_numpy() == pytest.approx(repeated["q0.5"].to_numpy(), abs=1e-2)


@pytest.mark.slow
def test_a_checkpoint_holds_no_base_weights_and_notices_others(tiny, tmp_path, monkeypatch):
    folder = shutil.copytree(tiny, tmp_path / "base")
    trained = train(folder)
    trained.save(tmp_path / "run")
    assert torch.load(tmp_path / "run/model.ckpt")["weights"] == {}
    expected = gridahead.forecast(data=weather(20), checkpoints=trained).table
    write_tiny(folder, seed=1)
    with pytest.raises(CheckpointError, match="not those that it was trained with"):
        gridahead.load_model(tmp_path / "run")
    shutil.rmtree(folder)
    with pytest.raises(CheckpointError, match=FOLDER_VARIABLE):
        gridahead.load_model(tmp_path / "run")
    monkeypatch.setenv(FOLDER_VARIABLE, str(tiny))
    pd.testing.assert_frame_equal(gridahead.forecast(data=weather(20), checkpoints=tmp_path / "run").table, expected)


@pytest.mark.slow
def test_a_folders_code_and_pickles_are_never_run(tiny, tmp_path):
    folder = shutil.copytree(tiny, tmp_path / "base")
    (folder / "theirs.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    config = json.loads((folder / "config.json").read_text())
    config |= {"auto_map": {"AutoConfig": "theirs.Config", "AutoModel": "theirs.Model"}, "attn_implementation": "x"}
    (folder / "config.json").write_text(json.dumps(config))
    assert pretrained.load_pretrained(str(folder)).digest == pretrained.load_pretrained(str(tiny)).digest
    assert not (tmp_path / "ran").exists()
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    with pytest.raises(CheckpointError, match="holds no Chronos-2.*model.safetensors"):
        train(folder)


@pytest.mark.slow
def test_a_missing_network_and_a_long_horizon_are_explained(tiny, monkeypatch):
    def unreachable(*arguments, **keys):
        raise ConnectionError

    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *arguments, **keys: None)
    monkeypatch.setattr("huggingface_hub.hf_hub_download", unreachable)
    with pytest.raises(CheckpointError, match="model.pretrained: .*cannot be fetched.*copy that folder"):
        train("amazon/chronos-2")
    with pytest.raises(CheckpointError, match="neither a folder nor a name"):
        train(tiny / "absent")
    with pytest.raises(SettingsError, match="at most 64 steps"):
        train(tiny, horizon="72h")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "chronos.chronos2", None)
    monkeypatch.setitem(sys.modules, "chronos", None)
    for model in ("chronos", "ensemble"):
        with pytest.raises(CheckpointError, match=r"pip install .*\[chronos\]"):
            gridahead.train(weather(20), model=model)


def test_too_few_days_are_explained():
    with pytest.raises(DataError, match="model=chronos needs only 3 days"):
        gridahead.train(weather(4))
    with pytest.raises(DataError, match="2.0 days.*at least 3 days"):
        gridahead.train(weather(2), model="chronos")


@pytest.mark.slow
def test_the_default_model_imports_none_of_the_extra(trained):
    code = (
        f"import sys, gridahead; gridahead.load_model({str(trained)!r});"
        "assert not {'chronos', 'huggingface_hub'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_keys_without_a_part_are_warned_of(tiny, caplog):
    with caplog.at_level(logging.WARNING):
        train(tiny, samples=12)
    assert "model.samples has no effect: no layer is trained" in caplog.messages


@pytest.mark.slow
def test_every_verb_takes_a_blend_with_it(blended, tmp_path):
    blended.save(tmp_path)
    assert blended.metrics["member_weights"]["cnn_lstm"] > 0.7  # the other member has random weights
    data = weather(34)
    expected = gridahead.forecast(data=data, checkpoints=blended).table
    for copy in (tmp_path, pickle.loads(pickle.dumps(blended.forecaster))):
        pd.testing.assert_frame_equal(gridahead.forecast(data=data, checkpoints=copy).table, expected)
    pinball = gridahead.evaluate(data=data, checkpoints={"b": tmp_path}, every="6h").rows["pinball"]
    assert pinball["b"] < pinball["persistence"]
    assert gridahead.scenarios(data=data, checkpoints=tmp_path, count=20, keep=3).table["scenario"].nunique() == 3
    case = plant({"grid": grid(), "site": load("load"), "roof": renewable("pv"), "battery": storage()}, data)
    assert len(gridahead.dispatch(case, day="2025-02-02", checkpoints=tmp_path).table) == 24
    with pytest.raises(SettingsError, match="cannot be fine-tuned"):
        gridahead.train(data, checkpoints=tmp_path)


@pytest.mark.slow
def test_a_backtest_retrains_it_from_three_days(tiny):
    case = plant({"grid": grid(), "site": load("load"), "battery": storage()}, weather(5))
    keys = {"model": {"name": "chronos", "pretrained": str(tiny)}}
    result = gridahead.backtest(case, day="2025-01-04", days=2, controllers=["deterministic"], retrain="1d", train=keys)
    assert next(row for row in result.summary["rows"] if row["controller"] == "deterministic")["pinball"] > 0


@pytest.mark.slow
def test_the_real_model_beats_yesterday_on_a_new_site():
    try:
        pretrained.load_pretrained("amazon/chronos-2")
    except CheckpointError as error:
        pytest.skip(str(error))
    data = weather(10, start="2025-01-06")[["load"]]
    trained = gridahead.train(data[:"2025-01-08"], horizon="24h", model="chronos")
    assert trained.forecaster.settings.pretrained.startswith("amazon/chronos-2@")
    assert len(trained.forecaster.to_bytes()) < 1e6
    pinball = gridahead.evaluate(data=data, checkpoints={"c": trained}, every="24h").rows["pinball"]
    assert pinball["c"] < pinball["yesterday"]
