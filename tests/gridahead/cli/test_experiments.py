import json
from pathlib import Path

import pandas as pd
import pytest
import pytorch_lightning as pl

import gridahead
from forecasting.pipeline.fitting import QuantileModule
from gridahead.cli import run
from gridcore.errors import CheckpointError, SettingsError
from tests.helpers import LONGER, TINY, weather


class Interrupt(pl.Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        if module.steps == 50:
            raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize("column", ["pv", "load"])
def test_a_resumed_training_ends_as_an_uninterrupted_one(tmp_path, monkeypatch, column):
    table, trainer = weather()[[column]], TINY["trainer"] | {"max_epochs": 4}
    options = {"model": TINY["model"] | {"refit": False}, "out": tmp_path}
    with pytest.raises(CheckpointError, match="no interrupted training"):
        gridahead.train(table, trainer=trainer, resume=True, **options)
    whole = gridahead.train(table, trainer=trainer, model=options["model"])
    with pytest.raises(KeyboardInterrupt):
        gridahead.train(table, trainer=trainer | {"callbacks": [Interrupt()]}, **options)
    with pytest.raises(CheckpointError, match="other data or settings"):
        gridahead.train(table + 1, trainer=trainer, resume=True, **options)

    steps, step = [], QuantileModule.training_step
    monkeypatch.setattr(QuantileModule, "training_step", lambda self, *rest: steps.append(1) or step(self, *rest))
    resumed = gridahead.train(table, trainer=trainer, **options)
    assert len(steps) == 40
    assert resumed.training.losses == whole.training.losses
    assert resumed.table.equals(whole.table)
    resumed.save(tmp_path)
    assert not (tmp_path / "progress.ckpt").exists()


@pytest.mark.slow
def test_fine_tuning_adapts_to_newer_data():
    table = weather(120)[["load"]].assign(
        heat=lambda _: weather(120, seed=1)["load"].sample(frac=1, random_state=0).to_numpy()
    )
    table["load"] += table["heat"] * (table.index >= "2025-02-20")
    old = gridahead.train(table[:"2025-02-19"], known=["heat"], horizon="24h", **LONGER)
    before = old.forecaster.to_bytes()
    tuned = gridahead.train(table["2025-02-20":], checkpoints=old, trainer=LONGER["trainer"])
    assert old.forecaster.to_bytes() == before
    assert tuned.forecaster.fitted[0] == old.forecaster.fitted[0]

    def error(model):
        rows = gridahead.forecast(model, table, issued="2025-04-28").table
        return (rows["q0.5"] - table["load"][rows["time"]].to_numpy()).abs().mean()

    assert error(tuned) < error(old) / 2
    for keys, message in (
        ({"horizon": "6h"}, "horizon"),
        ({"model": {"hidden": 5}}, "model.hidden"),
        ({"targets": "heat"}, "targets"),
    ):
        with pytest.raises(SettingsError, match=f"{message} cannot change"):
            gridahead.train(table, checkpoints=old, **keys)


@pytest.mark.slow
def test_logs_are_csv_unless_the_config_names_a_logger(tmp_path, monkeypatch, trained, capsys):
    monkeypatch.chdir(tmp_path)
    words = ["train", f"checkpoints=[{trained}]", f"data.path={trained}/weather.csv", "trainer.max_epochs=2"]
    assert run([*words, "out=a"]) == 0
    (log,) = Path("a/logs").rglob("metrics.csv")
    losses = json.loads(Path("a/metrics.json").read_text())["validation_loss"]
    assert pd.read_csv(log)["validation_loss"].dropna().tolist() == pytest.approx(losses)
    assert run([*words, "out=b", "trainer.logger={_target_:pytorch_lightning.loggers.CSVLogger,save_dir:mine}"]) == 0
    assert (len(list(Path("mine").rglob("metrics.csv"))), Path("b/logs").exists()) == (1, False)
    assert run([*words, "trainer.logger=cvs"]) == 2
    assert "trainer.logger" in capsys.readouterr().err


@pytest.mark.slow
def test_the_study_of_the_cnn_lstm(tmp_path, capsys):
    assert run(["study", "pv-cnn-lstm", "size=tiny", f"out={tmp_path}"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    rows = {row["run"]: row for row in summary["rows"]}
    assert list(rows) == ["cnn", "lstm", "cnn_lstm", "one_site", "features", "persistence"]
    assert summary["rmse_change_percent"]["cnn"] == pytest.approx(
        100 * (rows["cnn_lstm"]["rmse"] / rows["cnn"]["rmse"] - 1)
    )
    assert summary["paper_rmse_change_percent"] == pytest.approx({"cnn": -19.1, "lstm": -24.5}, abs=0.1)
    assert rows["one_site"]["rmse"] != rows["cnn_lstm"]["rmse"]
    for words, message in (
        (["pv-cnn"], 'did you mean "pv-cnn-lstm"'),
        ([], "name a study"),
        (["pv-cnn-lstm", "seedss=1"], '"seeds"'),
    ):
        assert run(["study", *words]) == 2
        assert message in capsys.readouterr().err
