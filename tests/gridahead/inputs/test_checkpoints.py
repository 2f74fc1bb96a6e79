"""What `load_model` returns serves as a checkpoint, and stays as it was."""

import pandas as pd
import pytest

import gridahead
from gridcore.errors import CheckpointError
from tests.helpers import STORED_MODELS, TINY
from tests.interface import STORED

FOLDER = STORED / "format1"


def table_with(name, checkpoint):
    if name == "ppo":
        agent = {"name": "ppo", "shield": False}
        return gridahead.dispatch(
            FOLDER / "case.yaml", day="2025-02-08", controller=agent, checkpoints=checkpoint
        ).table
    if name in ("delay_lstm", "sac"):
        system = "island" if name == "sac" else "pv_feeder"
        return gridahead.simulate(system, [{"size": 40}], duration="2s", checkpoints=checkpoint)
    if "time" in name:
        return gridahead.scenarios(checkpoint, count=2).table
    return gridahead.forecast(checkpoint, FOLDER / "series.csv").table


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED_MODELS)
def test_a_loaded_model_gives_what_its_file_does_however_often_it_is_used(name):
    path = FOLDER / f"{name}.ckpt"
    model, expected = gridahead.load_model(path), table_with(name, path)
    for checkpoint in (model, [model]):
        pd.testing.assert_frame_equal(table_with(name, checkpoint), expected)


@pytest.mark.slow
def test_fine_tuning_leaves_the_loaded_model_as_it_was(trained):
    model, data = gridahead.load_model(trained), trained / "weather.csv"
    before = gridahead.forecast(model, data).table
    tuned = gridahead.train(data, checkpoints=model, trainer=TINY["trainer"], model={"batches_per_epoch": 3})
    assert not gridahead.forecast(tuned, data).table.equals(before)
    pd.testing.assert_frame_equal(gridahead.forecast(model, data).table, before)


def test_anything_else_is_refused():
    with pytest.raises(CheckpointError, match="train or load_model, not dict"):
        gridahead.scenarios([{"kind": "forecaster"}])


@pytest.mark.slow
def test_dispatch_runs_an_agent_on_a_changed_case_only_with_transfer():
    case = {"file": FOLDER / "case.yaml", "devices": {"store": {"capacity": 25}}}
    keys = {"day": "2025-02-08", "checkpoints": gridahead.load_model(FOLDER / "ppo.ckpt")}
    with pytest.raises(CheckpointError, match=r"controller\.transfer=true"):
        gridahead.dispatch(case, controller="ppo", **keys)
    result = gridahead.dispatch(case, controller={"name": "ppo", "shield": False, "transfer": True}, **keys)
    assert "agent_transferred" in result.flags
