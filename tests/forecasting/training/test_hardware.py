import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.fx.experimental import _config as meta_config

import gridahead
from forecasting.training import loop
from gridahead.cli.config import compose_job
from gridcore.errors import SettingsError
from gridcore.io.bundled import bundled_names
from tests.helpers import TINY_KEYS, train_tiny, weather

ROOT = Path(__file__).resolve().parents[3]
MODELS = ["cnn_lstm", "timegan", "delay_lstm", "ppo", "sac"]

TWO_PROCESSES = """
import json, sys
import numpy as np
import torch
from forecasting.pipeline import forecaster, train as training
from forecasting.training.distributed import rank_and_count
from forecasting.pipeline.fitting import QuantileModule
from gridahead.results import base as results
from gridahead.cli import run

seen = {"windows": 0, "batches": [], "losses": [], "writes": 0}

def watch(owner, name, note):
    original = getattr(owner, name)
    def watched(*arguments, **keys):
        note(result := original(*arguments, **keys), *arguments)
        return result
    setattr(owner, name, watched)

forecaster._ROWS_AT_ONCE = 500
watch(forecaster, "cut_windows", lambda *_: seen.update(windows=seen["windows"] + 1))
watch(results, "write_files", lambda *_: seen.update(writes=seen["writes"] + 1))
watch(QuantileModule, "training_step", lambda _, __, batch, ___: seen["batches"].append(float(batch["actual"].nansum())))
watch(QuantileModule, "loss", lambda loss, *_: torch.is_grad_enabled() or seen["losses"].append(float(loss)))

def calibrated(panel, model, *rows):
    from forecasting.training import distributed
    seen["windows"] = 0
    found = summarise(panel, model, *rows)
    token = distributed._is_sharing.set(False)
    before = seen["windows"]
    seen["calibration_is_whole"] = bool(np.array_equal(found, summarise(panel, model, *rows), equal_nan=True))
    seen["share"] = before / (seen["windows"] - before)
    distributed._is_sharing.reset(token)
    return found

summarise, training.summarise = training.summarise, calibrated
watch(training, "_fit", lambda found, *_: seen.update(stopped_by=found[2][0], weights=float(sum(p.sum() for p in found[1].parameters()))))
watch(training, "score", lambda found, *_: seen.update(scores=repr(found)))
assert run(sys.argv[1:]) == 0
with open(f"seen{rank_and_count()[0]}.json", "w") as stream:
    json.dump(seen, stream)
torch.distributed.barrier()
"""


@pytest.mark.slow
def test_two_processes_gather_their_metrics_and_calibration_and_write_one_checkpoint(tmp_path):
    weather().to_csv(tmp_path / "weather.csv")
    (tmp_path / "job.py").write_text(TWO_PROCESSES)
    keys = ["train", "data.path=weather.csv", *TINY_KEYS, "trainer.accelerator=cpu", "trainer.devices=2"]
    loopback = {"PYTHONPATH": str(ROOT), "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, "job.py", *keys], cwd=tmp_path, env=os.environ | loopback, check=True, timeout=200)
    first, second = (json.loads((tmp_path / f"seen{rank}.json").read_text()) for rank in (0, 1))
    assert not set(first["batches"]) & set(second["batches"])
    assert first["stopped_by"] == second["stopped_by"] == pytest.approx(np.mean(first["losses"] + second["losses"]))
    assert first["stopped_by"] != pytest.approx(np.mean(first["losses"]))
    assert (first["weights"], first["scores"]) == (second["weights"], second["scores"])
    assert first["calibration_is_whole"] and second["calibration_is_whole"]
    assert first["share"] + second["share"] == pytest.approx(1) and 0 < second["share"] < 1
    assert (first["writes"], second["writes"], len(list(tmp_path.rglob("*.ckpt")))) == (1, 0, 1)
    assert gridahead.load_model(next(tmp_path.rglob("model.ckpt"))).calibration is not None


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_mixed_precision_reaches_each_model_and_its_loss_stays_on_its_device(name, tmp_path, monkeypatch):
    types, fit, on_meta = set(), loop.pl.Trainer.fit, []

    @meta_config.patch(meta_nonzero_assume_all_nonzero=True)
    def fit_after_a_step_on_meta(trainer, module):
        """On the meta device, a tensor that was made on the CPU is an error."""
        module.trainer, weights = trainer, {key: tensor.clone() for key, tensor in module.state_dict().items()}
        batch = {key: tensor.to("meta") for key, tensor in next(iter(module.train_dataloader())).items()}
        twin = loop.copy.copy(module)
        twin._modules, twin._buffers = (loop.copy.deepcopy(parts) for parts in (module._modules, module._buffers))
        twin.set_learning_rate = twin.log = twin.log_dict = lambda *_, **__: None
        for twin.steps in (0, module.total_steps - 1):
            on_meta.append(twin.to("meta").training_step(batch, 0).is_meta)
        assert all(torch.equal(tensor, weights[key]) for key, tensor in module.state_dict().items())
        fit(trainer, module)

    def note(module, inputs):
        types.add(torch.is_autocast_enabled("cpu") and torch.get_autocast_dtype("cpu"))

    if name not in ("ppo", "sac"):  # their batches come from an environment on the CPU
        monkeypatch.setattr(loop.pl.Trainer, "fit", fit_after_a_step_on_meta)
    with torch.nn.modules.module.register_module_forward_hook(lambda module, inputs, _: note(module, inputs)):
        train_tiny(name, tmp_path, precision="bf16-mixed", accelerator="cpu").save(tmp_path)
    assert torch.bfloat16 in types
    assert all(on_meta) and bool(on_meta) == (name not in ("ppo", "sac"))
    assert gridahead.load_model(tmp_path / "model.ckpt")


@pytest.mark.slow
def test_an_actor_stays_on_its_device(agent):
    actor = gridahead.load_model(agent / "model.ckpt").actor.to("meta")
    assert actor(torch.zeros(3, len(actor.mean), device="meta")).is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", MODELS)
def test_each_model_trains_on_a_gpu_and_loads_without_one(name, tmp_path):
    torch.cuda.reset_peak_memory_stats()
    train_tiny(name, tmp_path, precision="bf16-mixed", accelerator="gpu").save(tmp_path)
    assert torch.cuda.max_memory_allocated()
    code = f"import gridahead; gridahead.load_model({str(tmp_path / 'model.ckpt')!r})"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}, check=True)


@pytest.mark.skipif(torch.cuda.is_available() or torch.backends.mps.is_available(), reason="has a GPU")
@pytest.mark.parametrize("name", MODELS)
def test_a_gpu_that_is_absent_is_named(name, tmp_path):
    with pytest.raises(SettingsError, match=r"finds no such GPU.*accelerator=cpu"):
        train_tiny(name, tmp_path, accelerator="gpu")


def test_a_checkpoint_whose_tensors_were_on_a_gpu_loads(trained, tmp_path, monkeypatch):
    content = torch.load(trained / "model.ckpt", weights_only=True)
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda _: "cuda:0")
        torch.save(content, tmp_path / "gpu.ckpt")
    assert b"cuda:0" in (tmp_path / "gpu.ckpt").read_bytes()
    tables = (
        gridahead.forecast(path, trained / "weather.csv").table
        for path in (trained / "model.ckpt", tmp_path / "gpu.ckpt")
    )
    assert next(tables).equals(next(tables))


@pytest.mark.parametrize("name", sorted(bundled_names("experiment").keys() - {"quick"}))
def test_each_experiment_has_keys_that_its_model_takes(name):
    from forecasting.delay.settings import DelaySettings
    from forecasting.generators.settings import GeneratorSettings
    from forecasting.models.settings import model_settings
    from gridahead.training.trainer_settings import training_limits
    from rl.agents.settings import AgentSettings
    from rl.frequency.settings import RegulatorSettings

    config, model = compose_job("train", [("experiment", name)], None), name.rpartition("_")[0]
    kinds = {
        "timegan": GeneratorSettings,
        "timevae": GeneratorSettings,
        "delay_lstm": DelaySettings,
        "ppo": AgentSettings,
        "sac": RegulatorSettings,
    }
    settings = kinds[model](**config["model"]) if model in kinds else model_settings(config["model"])
    trainer = config["trainer"] | {"accelerator": "cpu"}
    assert training_limits(trainer, 1) if model in ("ppo", "sac") else loop.trainer_options(trainer)
    assert (settings.name, config["trainer"]["accelerator"] == "gpu") == (model, name.endswith("gpu"))
