"""A user's own network, and the trust that its checkpoint needs."""

import sys

import pandas as pd
import pytest
import torch
from torch import nn

import gridahead
from gridcore.errors import CheckpointError, SettingsError
from tests.helpers import AGENT, TINY, ring, weather

BRIEF = {"batches_per_epoch": 4, "batch_size": 8, "calibrate": False}
SOURCE = """
from torch import nn

class Net(nn.Module):
    def __init__(self, example, levels, hidden=3):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(example["ahead"].shape[2], hidden), nn.Linear(hidden, len(levels)))

    def forward(self, batch):
        return batch["anchors"][..., :1] + 0.1 * self.layers(batch["ahead"])
"""
NAME = "own_module.Net"


class Normed(nn.Module):
    """Has a lazy layer, a frozen one, and statistics that training changes."""

    def __init__(self, levels, sizes=(4,)):
        super().__init__()
        self.first, self.norm = nn.LazyLinear(sizes[0]), nn.BatchNorm1d(sizes[0])
        self.last = nn.Linear(sizes[0], len(levels)).requires_grad_(False)
        nn.init.constant_(self.last.weight, 0.25)

    def forward(self, batch):
        assert "actual" not in batch
        return self.last(self.norm(self.first(batch["ahead"]).mT).mT)


class Nosy(nn.Linear):
    """Forecasts from the last readings of all series."""

    def __init__(self, example):
        super().__init__(example["neighbours"][0].numel(), 13)

    def forward(self, batch):
        return super().forward(batch["neighbours"].flatten(1))[:, None] + batch["anchors"][..., :1]


class Flat(nn.Linear):
    def __init__(self, example):
        super().__init__(example["present"].shape[1], 13)

    def forward(self, batch):
        return super().forward(batch["present"])


class Clashing(nn.Module):
    def __init__(self, history=24):
        super().__init__()


def train(target, data=None, **keys):
    model = {"_target_": target, **BRIEF, **keys}
    return gridahead.train(weather() if data is None else data, model=model, horizon="24h", trainer=TINY["trainer"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A working folder with the user's module, and a checkpoint of its network for the series of `ring`."""
    folder = tmp_path_factory.mktemp("own")
    (folder / "own_module.py").write_text(SOURCE)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(sys, "path", list(sys.path))
        model = {"_target_": NAME, "hidden": 5, **BRIEF}
        result = gridahead.train(case=ring(folder), model=model, **AGENT)
    result.save(folder)
    gridahead.forecast(result, weather()).table.to_pickle(folder / "expected.pickle")
    del sys.modules["own_module"]
    return folder


@pytest.fixture
def working(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", [*sys.path, str(folder)])
    yield folder
    sys.modules.pop("own_module", None)


DAY = {"day": "2025-02-07"}
AGENT_KEYS = {"name": "ppo", "days": 1, "warm_start_days": 0, "batch_days": 2}
VERBS = {
    "load_model": lambda path, **trust: gridahead.load_model(path, **trust),
    "forecast": lambda path, **trust: gridahead.forecast(path, weather(), **trust),
    "scenarios": lambda path, **trust: gridahead.scenarios(path, weather(), count=2, **trust),
    "dispatch": lambda path, **trust: gridahead.dispatch(ring(path), checkpoints=path, **DAY, **trust),
    "backtest": lambda path, **trust: gridahead.backtest(
        ring(path), checkpoints=path, days=1, controllers=["rule"], screen=False, **DAY, **trust
    ),
    "environment": lambda path, **trust: gridahead.environment(ring(path), checkpoints=path, days=1, **DAY, **trust),
    "fine-tuning": lambda path, **trust: gridahead.train(case=ring(path), checkpoints=path, **AGENT, **trust),
    "agent": lambda path, **trust: gridahead.train(
        case=ring(path), checkpoints=path, model=AGENT_KEYS, split=AGENT["split"], trainer={"fast_dev_run": 1}, **trust
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("verb", VERBS)
def test_a_checkpoint_imports_its_class_only_where_that_is_trusted(verb, working, caplog):
    for trust in ([], ["own_module"], ["own_module.Other"]):
        with pytest.raises(CheckpointError, match=r"model\.ckpt.*add trust=\[own_module\.Net\]"):
            VERBS[verb](working, trust=trust)
    assert "own_module" not in sys.modules
    VERBS[verb](working, trust=[NAME])
    assert "own_module" in sys.modules and "no effect" not in caplog.text


def test_trust_without_checkpoints_is_warned_of(tmp_path, caplog):
    gridahead.dispatch(ring(tmp_path), trust=NAME, **DAY)
    assert "trust has no effect" in caplog.text


@pytest.mark.slow
def test_a_live_plant_goes_on_without_a_checkpoint_that_is_not_trusted(working):
    keys = {"checkpoints": working, "now": "2025-02-07T22:00", "controller": "deterministic"}
    assert "no_forecast" in gridahead.dispatch(ring(working), **keys).flags
    assert "own_module" not in sys.modules
    assert "no_forecast" not in gridahead.dispatch(ring(working), trust=NAME, **keys).flags


@pytest.mark.slow
def test_a_loaded_network_forecasts_as_the_trained_one_did(working):
    table = gridahead.forecast(working, weather(), trust=NAME).table
    assert table.equals(pd.read_pickle("expected.pickle"))
    assert (table.filter(like="q0.").diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)
    at_night = table[(table["series"] == "pv") & (table["time"].dt.hour == 0)]
    assert len(at_night) and not at_night["q0.9"].any()
    with pytest.raises(SettingsError, match=r"model\.hidden cannot change in fine-tuning; the checkpoint has 5"):
        gridahead.train(weather(), checkpoints=working, trust=NAME, model={"hidden": 6})


@pytest.mark.slow
def test_a_class_that_has_changed_or_gone_is_named(working, monkeypatch):
    changed = {"__name__": "own_module"}
    exec(SOURCE.replace("layers", "parts"), changed)
    with pytest.raises(CheckpointError, match=r"does not fit own_module\.Net.*restore the class"):
        gridahead.load_model(working, trust=changed["Net"])
    monkeypatch.setitem(sys.modules, "own_module", None)
    with pytest.raises(CheckpointError, match=r"cannot import own_module\.Net"):
        gridahead.load_model(working, trust=NAME)


@pytest.mark.slow
def test_frozen_weights_stay_and_statistics_are_learnt(tmp_path):
    train(Normed, sizes=(6,)).save(tmp_path)
    network = gridahead.load_model(tmp_path, trust=[Normed]).network.network
    assert torch.equal(network.last.weight, torch.full((13, 6), 0.25))
    assert network.norm.num_batches_tracked == 8  # four in the fit, and four in the refit
    assert network.norm.running_mean.any()


@pytest.mark.slow
@pytest.mark.parametrize("other_sites", [True, False])
def test_other_series_can_be_hidden(other_sites):
    model = train(Nosy, other_sites=other_sites, refit=False)
    shifted = weather().assign(pv=lambda table: table["pv"].shift(6, fill_value=0))
    first, second = (gridahead.forecast(model, data).table.query("series == 'load'") for data in (weather(), shifted))
    assert first.equals(second) != other_sites


@pytest.mark.parametrize(
    ("target", "keys", "message"),
    [
        ("nowhere.Net", {}, "cannot import nowhere.Net"),
        ("Net", {}, "a name like package.Class"),
        ("pathlib.Path", {}, "not a subclass of torch.nn.Module"),
        ("torch.nn.Linear", {}, "model.in_features is required"),
        (Normed, {"size": [3]}, 'unknown key "size"; did you mean "sizes"'),
        (Normed, {"learning_rat": 1}, 'did you mean "learning_rate"'),
        (Normed, {"sizes": {"_target_": "torch.nn.ReLU"}}, "plain values only"),
        (Normed, {"sizes": nn.ReLU()}, "sizes"),
        (Normed, {"name": "timegan"}, "cannot be timegan too"),
        (Flat, {}, r"here \(1, 1, 13\), and not \(1, 13\)"),
        (Clashing, {}, 'rename "history"'),
    ],
)
def test_a_mistake_is_named(target, keys, message):
    with pytest.raises(SettingsError, match=message):
        train(target, weather()[["load"]], **keys)
