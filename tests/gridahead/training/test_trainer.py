"""The arguments of Lightning's Trainer, for every kind of model."""

import logging
import math
from pathlib import Path

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.accelerators import CUDAAccelerator
from pytorch_lightning.strategies import DDPStrategy

import gridahead
from forecasting.generators.timegan import TimeGan
from forecasting.training.loop import trainer_options
from gridahead.cli import run
from gridahead.training.components import with_components
from gridahead.training.trainer_settings import training_limits
from gridcore.errors import SettingsError
from gridcore.training.trainer import new_trainer
from tests.helpers import TINY_KEYS, train_tiny, weather

KINDS = ["cnn_lstm", "timegan", "delay_lstm", "ppo", "sac"]
TYPES = {"64-true": torch.float64, "bf16-true": torch.bfloat16, "16-true": torch.float16}

pytestmark = pytest.mark.usefixtures("brief_scoring")


class Watch(pl.Callback):
    """Notes each training batch, and the types of the weights that learn."""

    def __init__(self):
        self.batches, self.types = [], set()

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.batches.append(batch)
        self.types |= {weight.dtype for weight in module.parameters() if weight.requires_grad and weight.dim() > 1}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*KINDS, "timevae"])
def test_each_true_precision_trains_in_its_type_and_learns_about_the_same(name, tmp_path):
    (single,) = train_tiny(name, tmp_path).metrics["validation_loss"]
    for precision, dtype in TYPES.items():
        watch = Watch()
        result = train_tiny(name, tmp_path, precision=precision, callbacks=[watch])
        assert watch.types == {dtype}
        # Random numbers differ by type, and those of generators and agents weigh much after four batches.
        assert result.metrics["validation_loss"] == pytest.approx([single], rel=0.05 if name == "cnn_lstm" else 0.5)
        result.save(tmp_path)
        weights = torch.load(tmp_path / "model.ckpt", weights_only=True)["weights"]
        assert {tensor.dtype for tensor in weights.values()} == {torch.float32}


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_a_fast_dev_run_takes_one_batch_and_keeps_no_progress(name, tmp_path):
    watch = Watch()
    result = train_tiny(name, tmp_path, out=tmp_path / "out", max_epochs=5, fast_dev_run=True, callbacks=watch)
    assert (len(watch.batches), result.metrics["epochs"]) == (1, 1)
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cnn_lstm", "timegan", "delay_lstm"])
def test_overfitting_meets_the_same_batches_in_each_epoch(name, tmp_path):
    watch = Watch()
    train_tiny(name, tmp_path, max_epochs=2, overfit_batches=2, callbacks=[watch])
    sums = [sum(float(values.nansum()) for values in batch.values()) for batch in watch.batches]
    assert sums[:2] == sums[2:] and sums[0] != sums[1]


@pytest.mark.slow
@pytest.mark.parametrize("overfit_batches", [0, 2])
def test_an_overfitting_controller_meets_the_same_events_in_each_epoch(overfit_batches, tmp_path):
    sizes = []

    def note(trainer, module):
        sizes.append(module.algorithm.env.venv._simulation.events.sizes.tolist())

    watch = pl.callbacks.LambdaCallback(on_train_epoch_end=note)
    train_tiny("sac", tmp_path, max_epochs=2, overfit_batches=overfit_batches, callbacks=[watch])
    assert (sizes[0] == sizes[1]) == bool(overfit_batches)


@pytest.mark.slow
def test_a_shortened_epoch_still_takes_a_generator_through_its_phases(tmp_path, monkeypatch):
    shares, losses = [], TimeGan.losses
    monkeypatch.setattr(TimeGan, "losses", lambda *arguments: shares.append(arguments[-1]) or losses(*arguments))
    train_tiny("timegan", tmp_path, max_epochs=2, limit_train_batches=1)
    assert shares == [0.25, 0.75]


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_callbacks_and_a_profiler_act_and_write_only_into_out(name, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    callbacks = {
        "learning_rate_monitor": {},
        "EarlyStopping": {"patience": 1, "min_delta": 1e9},
        "best": {"_target_": "pytorch_lightning.callbacks.ModelCheckpoint", "monitor": "validation_loss"},
    }
    result = train_tiny(name, tmp_path, out=tmp_path / "out", max_epochs=4, callbacks=callbacks, profiler="simple")
    assert result.metrics["epochs"] == 2
    logs = tmp_path / "out/logs/version_0"
    table = pd.read_csv(logs / "metrics.csv")
    assert table["validation_loss"].dropna().tolist()[-2:] == pytest.approx(result.metrics["validation_loss"])
    assert any(column.startswith("lr-") for column in table)
    assert "run_training_epoch" in (logs / "fit-profile.txt").read_text()
    assert len(list(logs.glob("checkpoints/*.ckpt"))) == 1
    if name in ("ppo", "sac"):
        figures = table[["reward", "entropy", "kl", "value_loss"]].dropna()
        assert len(figures) == 2 and (figures[["kl", "value_loss"]] > 0).all(axis=None)
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_the_logged_entropy_is_that_of_the_policy(tmp_path):
    found = {}

    def note(trainer, module):
        found["logged"] = float(trainer.callback_metrics["entropy"])
        if hasattr(module.policy, "log_std"):
            found["own"] = float((module.policy.log_std.detach() + math.log(math.tau * math.e) / 2).sum())
        else:
            seen = module.algorithm.replay_buffer.observations[:10].reshape(20, -1).repeat(50, axis=0)
            found["own"] = -float(module.policy.actor.action_log_prob(torch.from_numpy(seen))[1].detach().mean())

    for name in ("ppo", "sac"):
        train_tiny(name, tmp_path, callbacks=[pl.callbacks.LambdaCallback(on_train_epoch_end=note)])
        assert found["logged"] == pytest.approx(found["own"], rel=0.2)


@pytest.mark.slow
def test_without_out_nothing_is_written_and_the_profile_is_printed(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("pytorch_lightning"), "propagate", True)
    train_tiny("cnn_lstm", tmp_path, enable_checkpointing=True, profiler="simple", deterministic=True)
    assert "Profiler Report" in caplog.text and "checkpoints are not kept" in caplog.text
    assert not list(tmp_path.iterdir())
    assert not torch.are_deterministic_algorithms_enabled()


@pytest.mark.slow
@pytest.mark.parametrize(
    "word",
    [
        "trainer.precision=64-true",
        "trainer.precision=bf16-true",
        "+trainer.fast_dev_run=true",
        "+trainer.callbacks=[{_target_:pytorch_lightning.callbacks.LearningRateMonitor}]",
    ],
)
def test_a_trainer_argument_on_the_command_line(word, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    weather()[["load"]].to_csv("load.csv")
    assert run(["train", "data.path=load.csv", "horizon=4h", *TINY_KEYS, word, "out=out"]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["load.csv", "out"]
    assert gridahead.forecast("out", "load.csv").table["q0.5"].notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"callbacks": ["EarlyStoping"]}, 'trainer.callbacks: "EarlyStoping" is unknown; did you mean "EarlyStopping"'),
        ({"callbacks": {"timer": {"length": 1}}}, "trainer.callbacks: .*length"),
        ({"callbacks": [{"_target_": "nowhere.Callback"}]}, "cannot import nowhere.Callback"),
        ({"callbacks": [{"_target_": "lightning.pytorch.callbacks.Timer"}]}, "write pytorch_lightning"),
        ({"callbacks": [3]}, "3 is not a Lightning Callback"),
        ({"logger": {"_target_": "pytorch_lightning.callbacks.Timer"}}, "is not a Lightning Logger"),
        ({"logger": "csv"}, "it needs out"),
        ({"profiler": ["simple", "advanced"]}, "only one"),
        ({"max_time": "soon"}, "trainer.max_time: must be a duration"),
        ({"barebones": True}, "trainer.barebones"),
        ({"devices": 2, "strategy": "ddp_spawn"}, "must outlive the fit"),
        ({"devices": 2, "strategy": {"ddp": {"start_method": "spawn"}}}, "must outlive the fit"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    with pytest.raises(SettingsError, match=message), new_trainer(trainer_options(with_components(options, None))):
        pass


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"callbacks": {"early_stopping": {"monitor": "val_loss"}}}, "val_loss.*validation_loss"),
        ({"callbacks": "learning_rate_monitor"}, "no logger"),
        ({"limit_train_batches": 0}, "leaves none"),
        ({"gradient_clip_val": 1}, "trainer.gradient_clip_val cannot apply"),
        ({"devices": 2}, "one device"),
    ],
)
def test_an_argument_that_fails_in_training_is_named(options, message, tmp_path):
    with pytest.raises(SettingsError, match=message):
        train_tiny("sac", tmp_path, **options)


def test_a_logger_by_its_target_writes_into_out(tmp_path):
    options = with_components({"logger": {"_target_": "pytorch_lightning.loggers.CSVLogger"}}, tmp_path / "${odd}")
    assert Path(options["logger"][0].save_dir) == tmp_path / "${odd}"


@pytest.fixture
def two_gpus(monkeypatch):
    """Lightning finds two GPUs. That is enough to build a Trainer, though not to run it."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    assert CUDAAccelerator.auto_device_count() == 2


@pytest.mark.usefixtures("two_gpus")
@pytest.mark.parametrize(
    ("devices", "used"), [(1, [0]), ([0], [0]), ([1], [1]), ("1,", [1]), ("auto", [0, 1]), (-1, [0, 1]), (2, [0, 1])]
)
def test_only_several_gpus_get_ddp_and_it_allows_for_unused_weights(devices, used):
    with new_trainer(trainer_options({"devices": devices})) as trainer:
        assert trainer.device_ids == used
        assert isinstance(trainer.strategy, DDPStrategy) == (len(used) > 1)
        assert len(used) == 1 or trainer.strategy._ddp_kwargs["find_unused_parameters"]


@pytest.mark.usefixtures("two_gpus")
def test_an_agent_and_its_trainer_take_the_same_gpu():
    limits, _ = training_limits({"devices": [1]}, 1)
    with new_trainer(limits.options) as trainer:
        assert str(trainer.strategy.root_device) == limits.hardware.device == "cuda:1"
