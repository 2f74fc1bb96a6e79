import json
import pickletools
import shutil
import zipfile

import pandas as pd
import pytest
import torch
import yaml

import gridahead
from gridahead.cli import run
from gridcore.errors import CheckpointError, DataError, SettingsError
from tests.helpers import AGENT, DAY, grid, load, make_case, ring, storage, weather

TEST = {"day": "2025-02-05", "days": 3}
BRIEF = {"name": "ppo", "days": 3, "warm_start_days": 0, "batch_days": 4, "updates_per_epoch": 2}


@pytest.mark.slow
def test_ppo_alone_learns_to_cover_an_imbalance_with_a_battery(tmp_path):
    # High and low hours swap each day, so a position on yesterday's values always misses by 8 kW.
    series = weather().assign(
        load=lambda table: 10 + 4 * (1 - 2 * (table.index.hour // 4 % 2)) * (1 - 2 * (table.index.dayofyear % 2))
    )
    market = grid(0.3, sell_price=0.1, imbalance={"short_price": 0.9, "long_price": 0.0})
    devices = {"grid": market, "load": load("load"), "store": storage(80, 8)}
    case = make_case(tmp_path, devices, series, step="4h")
    model = BRIEF | {"days": 4, "batch_days": 64, "exploration": 2, "learning_rate": 0.003}
    result = gridahead.train(case=case, model=model, split=AGENT["split"], trainer=AGENT["trainer"] | {"max_epochs": 8})
    rows = gridahead.backtest(case, **TEST, controllers=["plan", "ppo"], checkpoints=[result]).rows
    assert result.test["agent"].cost < 0.7 * result.test["untrained"].cost
    assert rows.loc["ppo", "regret"] < 0.25 * rows.loc["plan", "regret"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppo", "a2c", "ddpg"])
def test_each_algorithm_moves_the_weights_and_a_seed_repeats(tmp_path, name):
    from forecasting.features.split import SplitSettings
    from gridahead.inputs.checkpoints import Models
    from gridahead.training.agent import AgentTrainer
    from rl.agents.settings import AgentSettings
    from rl.common.limits import TrainingLimits

    agent_trainer, settings = (
        AgentTrainer(ring(tmp_path, step="4h"), Models(), SplitSettings(**AGENT["split"]), 2, 1),
        AgentSettings(**BRIEF | {"name": name}),
    )
    task = agent_trainer.task(settings, 0)
    first, again, other = (
        agent_trainer.fit(task, None, settings, TrainingLimits(1, 1), seed).history for seed in (0, 0, 1)
    )
    assert first == again
    assert len({first[0][1].cost, first[1][1].cost, other[1][1].cost}) == 3


def test_the_checkpoint_names_no_class_and_holds_the_normaliser(agent):
    content = torch.load(agent / "model.ckpt", weights_only=True)
    assert (content["format"], content["kind"]) == (1, "agent")
    assert content["weights"]["mean"].any()
    with zipfile.ZipFile(agent / "model.ckpt") as archive:
        data = archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl")))
    named = {argument for code, argument, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    assert {name.split()[0] for name in named} <= {"torch", "torch._utils", "collections"}
    metrics = json.loads((agent / "metrics.json").read_text())
    assert metrics["chosen"] == min(metrics["validation"], key=lambda stage: metrics["validation"][stage]["fined_cost"])


@pytest.mark.slow
def test_the_shield_takes_over_from_a_reckless_agent(agent, tmp_path):
    content = torch.load(agent / "model.ckpt", weights_only=True)
    weights = content["weights"]
    weights["heads.limit.middle.bias"] += 100
    weights["heads.limit.last"][:] = -1  # no margin, and less
    torch.save(content, tmp_path / "reckless.ckpt")
    series = weather()
    for column in ("pv", "load"):
        series[column] = series[column].groupby(series.index.hour).transform("first")  # yesterday's values are right
    case = gridahead.load_case(agent / "case.yaml", series=series)
    variants = {"bare": {"controller": "ppo", "shield": False}}
    names = ["ppo", "bare", "deterministic"]
    rows = gridahead.backtest(
        case, **TEST, controllers=names, variants=variants, checkpoints=[tmp_path / "reckless.ckpt"]
    ).rows
    assert rows.loc[["ppo", "deterministic"], "violations"].tolist() == [0, 0]
    assert rows.loc["bare", "violations"] > 3
    assert rows.loc["bare", "shield_share"] == 0 < rows.loc["ppo", "shield_share"] < 1


def test_dispatch_keeps_the_optimisers_commitment_and_runs_from_a_state_file(agent, tmp_path):
    common = [f"case={agent / 'case.yaml'}", f"checkpoints=[{agent}]", "controller=ppo", f"out={tmp_path}"]
    assert run(["dispatch", *common, "day=2025-02-06"]) == 0
    planned = gridahead.dispatch(agent / "case.yaml", day="2025-02-06").table
    assert pd.read_csv(tmp_path / "schedule.csv")["dear.on"].tolist() == planned["dear.on"].tolist()
    for time in ("10:00", "12:00"):
        assert run(["dispatch", *common, f"now=2025-02-06T{time}", f"state={tmp_path / 'state.json'}"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["controller"], summary["in_sample"], summary["status"]) == ("ppo", False, "optimal")
    assert 0 <= summary["shield_share"] <= 1
    assert gridahead.dispatch(agent / "case.yaml", day=DAY, controller="ppo", checkpoints=[agent]).in_sample
    lost = gridahead.dispatch(
        agent / "case.yaml", now=f"{DAY}T12:00", controller="ppo", checkpoints=[tmp_path / "gone"]
    )
    assert "no_agent" in lost.flags


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda case: case["devices"]["store"].update(capacity=30), "devices.store.capacity is 30 here, and was 20"),
        (lambda case: case["devices"].pop("pump"), 'this case has no "devices.pump"'),
        (lambda case: case["network"]["lines"][0].update(max_power=8), "lines.1-2.max_power is 8 here, and was 7"),
        (lambda case: case.update(step="1h"), "step is 1h here, and was 2h"),
        (lambda case: case["devices"]["store"].update(start_soc=0.7), None),
        (lambda case: case.update(name="new", devices=dict(reversed(case["devices"].items()))), None),
    ],
)
def test_an_agent_for_another_case_is_refused_by_the_difference(agent, tmp_path, edit, message):
    def table(path):
        return gridahead.dispatch(path, day=DAY, controller={"name": "ppo", "shield": False}, checkpoints=[agent]).table

    content = yaml.safe_load((agent / "case.yaml").read_text())
    edit(content)
    shutil.copy(agent / "series.csv", tmp_path)
    (tmp_path / "case.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    if message:
        with pytest.raises(CheckpointError, match=message):
            table(tmp_path / "case.yaml")
    else:
        assert set(table(tmp_path / "case.yaml")) == set(table(agent / "case.yaml"))


@pytest.mark.slow
def test_transfer_runs_an_agent_on_other_prices_and_sizes_but_not_on_other_devices(agent, tmp_path):
    def operated(transfer):
        (tmp_path / "case.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
        controller = {"name": "ppo", "shield": False, "transfer": transfer}
        return gridahead.backtest(
            tmp_path / "case.yaml", day=DAY, days=1, controllers=["ppo"], controller=controller, checkpoints=[agent]
        )

    shutil.copy(agent / "series.csv", tmp_path)
    content = yaml.safe_load((agent / "case.yaml").read_text())
    content["devices"]["store"]["max_power"] = 1
    content["devices"]["dear"]["energy_cost"] = 0.31
    with pytest.raises(CheckpointError, match=r"or set controller\.transfer=true"):
        operated(False)
    result = operated(True)
    assert 0 < result.operations["ppo"].happened.table["store"].abs().max() <= 1 + 1e-9
    assert "agent_transferred" in result.flags
    listed = "energy_cost.value is 0.31 here, and was 0.3; devices.store.max_power is 1 here, and was 4"
    assert any(listed in text for text in result.warnings)
    del content["devices"]["pump"]["shed_cost"]  # the agent has an action for it
    with pytest.raises(CheckpointError, match=r"pump\.shed_cost.*transfer=true allows only other prices and sizes"):
        operated(True)


def test_mistakes_are_named(agent, tmp_path):
    case = ring(tmp_path)
    with pytest.raises(SettingsError, match="needs an agent among the checkpoints"):
        gridahead.backtest(case, **TEST, controller="ppo")
    with pytest.raises(CheckpointError, match="are all agents"):
        gridahead.dispatch(case, day=DAY, controller="ppo", checkpoints=[agent, agent])
    with pytest.raises(CheckpointError, match="holds an agent"):
        gridahead.forecast([agent])
    with pytest.raises(SettingsError, match="set case, not data"):
        gridahead.train("rts_pv", model="ppo")
    with pytest.raises(SettingsError, match='did you mean "max_epochs"'):
        gridahead.train(case=case, model="ppo", trainer={"max_epoch": 1})
    with pytest.raises(SettingsError, match="cannot be fine-tuned"):
        gridahead.train(case=case, model="ppo", checkpoints=[agent])
    series = weather()
    series.loc["2025-02-01":"2025-02-04", "load"] = None
    with pytest.raises(DataError, match="the validation period has no day"):
        gridahead.train(case=gridahead.load_case(tmp_path / "case.yaml", series=series), model=BRIEF, **AGENT)


@pytest.mark.slow
def test_the_study_sets_every_rival_on_the_same_days():
    rows = gridahead.study("timegan-ppo-dispatch", size="tiny").rows
    assert {"plan", "optimiser", "untrained", "warm_start", "ppo", "a2c", "ddpg", "warm_start_ppo_generated"} < set(
        rows.index
    )
    assert rows.loc["optimiser_secure", "cost"] > rows.loc["optimiser", "cost"]
    assert rows.loc["optimiser_secure", "secure"] > rows.loc["optimiser", "secure"]
    assert rows.loc["untrained", "cost"] == pytest.approx(rows.loc["optimiser", "cost"], rel=0.01)
