"""Going on with an interrupted or a finished training, for every kind of model."""

import pytest
import pytorch_lightning as pl
import torch

import gridahead
from forecasting.features.split import SplitSettings
from forecasting.generators.timegan import TimeGan
from gridahead.inputs.checkpoints import Models
from gridahead.training.agent import AgentTrainer
from gridcore.errors import CheckpointError
from gridcore.training.progress import progress_in
from rl.agents.settings import AgentSettings
from rl.common.limits import TrainingLimits
from tests.helpers import AGENT, ring, train_tiny

KINDS = ["cnn_lstm", "timegan", "delay_lstm", "ppo", "sac"]

pytestmark = pytest.mark.usefixtures("brief_scoring")


class Epochs(pl.Callback):
    """Notes the epochs that begin, and presses Ctrl-C in one of them."""

    def __init__(self, interrupted=None):
        self.begun, self.interrupted = [], interrupted

    def on_train_epoch_start(self, trainer, module):
        self.begun.append(trainer.current_epoch)

    def on_train_batch_end(self, trainer, *_):
        if trainer.current_epoch == self.interrupted:
            raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_a_training_is_resumed_exactly_and_then_extended(name, tmp_path, caplog):
    out = tmp_path / "out"
    whole = train_tiny(name, tmp_path, max_epochs=2)
    with pytest.raises(KeyboardInterrupt):
        train_tiny(name, tmp_path, out=out, max_epochs=2, callbacks=[Epochs(interrupted=1)])
    resumed = train_tiny(name, tmp_path, out=out, resume=True, max_epochs=2, callbacks=[epochs := Epochs()])
    assert epochs.begun == [1]
    assert resumed.metrics == whole.metrics
    resumed.save(out)
    assert "finished model" not in caplog.text

    longer = train_tiny(name, tmp_path, out=out, max_epochs=3, callbacks=[epochs := Epochs()])
    assert epochs.begun == [2]
    assert longer.metrics["validation_loss"][:-1] == whole.metrics["validation_loss"]
    assert "holds a finished model" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a2c", "ddpg"])
def test_the_rivals_of_ppo_are_resumed_exactly(name, tmp_path):
    trainer = AgentTrainer(ring(tmp_path), Models(), SplitSettings(**AGENT["split"]), 2, 2)
    settings = AgentSettings(name=name, hidden=8, batch_days=4, updates_per_epoch=1)
    task = trainer.task(settings, 0)

    def fit(callback, folder):
        limits = TrainingLimits(2, 2, lightning={"callbacks": [callback]})
        return trainer.fit(task, None, settings, limits, 0, progress=progress_in(folder, None, limits.options))

    with pytest.raises(KeyboardInterrupt):
        fit(Epochs(interrupted=1), tmp_path)
    assert fit(epochs := Epochs(), tmp_path).history == fit(Epochs(), None).history
    assert epochs.begun == [1]


@pytest.mark.slow
def test_what_a_finished_training_does_when_it_is_run_again(tmp_path, caplog):
    def begun(**options):
        train_tiny("sac", tmp_path, out=tmp_path, callbacks=[epochs := Epochs()], **options).save(tmp_path)
        return epochs.begun

    assert begun(max_epochs=2) == [0, 1]
    assert begun(max_epochs=2, precision="64-true") == [0, 1]
    assert begun(max_epochs=2, resume=True) == []
    with pytest.raises(CheckpointError, match=r"epoch 2, beyond trainer\.max_epochs"):
        begun(max_epochs=1, resume=True)
    assert begun(max_epochs=3, resume=False) == [0, 1, 2]
    assert "other data or settings" not in caplog.text
    assert begun(max_epochs=4, overfit_batches=1) == [0, 1, 2, 3]
    assert "other data or settings" in caplog.text


@pytest.mark.slow
def test_after_an_early_stop_only_more_patience_goes_on(tmp_path, caplog):
    def begun(**options):
        # Nothing is learnt, so no epoch is better than the untrained agent.
        model = {"name": "ppo", "days": 2, "warm_start_days": 0, "batch_days": 2, "learning_rate": 1e-60}
        trainer = {"callbacks": [epochs := Epochs()], **options}
        result = gridahead.train(case=ring(tmp_path), split=AGENT["split"], model=model, trainer=trainer, out=tmp_path)
        result.save(tmp_path)
        return epochs.begun

    assert begun(max_epochs=3, patience=1) == [0]
    assert begun(max_epochs=4, patience=1) == []
    assert "raise trainer.patience" in caplog.text
    assert begun(max_epochs=4, patience=2) == [1]


@pytest.mark.slow
def test_an_extended_generator_stays_in_its_last_phase(tmp_path, monkeypatch):
    train_tiny("timegan", tmp_path, out=tmp_path, limit_train_batches=1).save(tmp_path)
    names, losses = [], TimeGan.losses
    monkeypatch.setattr(TimeGan, "losses", lambda *arguments: names.append(losses(*arguments)) or names[-1])
    with pytest.raises(KeyboardInterrupt):
        train_tiny("timegan", tmp_path, out=tmp_path, limit_train_batches=1, max_epochs=50, callbacks=Epochs(1))
    assert "adversarial" in names[0]


@pytest.mark.slow
def test_saving_over_another_model_warns(tmp_path, trained, caplog):
    result = train_tiny("elm", tmp_path)
    result.save(tmp_path)
    result.save(tmp_path)
    assert "finished model" not in caplog.text
    (tmp_path / "model.ckpt").write_bytes((trained / "model.ckpt").read_bytes())
    result.save(tmp_path)
    assert "replacing the finished model" in caplog.text
    assert torch.load(tmp_path / "model.ckpt", weights_only=True)["settings"]["name"] == "elm"
