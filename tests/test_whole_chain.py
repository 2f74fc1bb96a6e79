"""Runs the commands of docs/whole-chain.md as they stand, with tiny budgets appended."""

import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from gridahead.cli import run
from tests.test_docs import ROOT, blocks

#: By the folder that a command writes, the keys that make it brief. Later keys override earlier ones.
BRIEF = {
    "forecaster": "trainer.max_epochs=1 model.batches_per_epoch=20 model.members=1",
    "compensator": "trainer.max_epochs=1 model.batches_per_epoch=10 model.hidden=8",
    "timegan": "trainer.max_epochs=1 model.batches_per_epoch=10 model.hidden=8",
    "agent": "trainer.max_epochs=1 model.days=4 model.batch_days=4 model.updates_per_epoch=1",
    "scenarios": "count=100",
    "chain": "days=1 controller.count=50 controller.keep=3 controller.intraday_keep=2 controller.paths=2 "
    "controller.shield_scenarios=2",
}


def run_command(line):
    """Run a line that begins with `gridahead` or with `python train.py`, and return its exit status."""
    _, *words = shlex.split(line.replace("python train.py", "gridahead train"))
    return run(words + BRIEF.get(words[-1].removeprefix("out=runs/"), "").split())


@pytest.mark.slow
def test_the_whole_chain_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks("whole-chain.md"):
        if language == "yaml":
            Path("late.yaml").write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, names)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                assert run_command(line) == 0, line

    weights = pd.read_csv("runs/scenarios/scenarios.csv").groupby("scenario")["weight"].first()
    assert (len(weights), weights.sum()) == (10, pytest.approx(1))
    assert json.loads(Path("runs/intraday/orders.json").read_text())["devices"]["battery"]
    summary = json.loads(Path("runs/chain/summary.json").read_text())
    assert not summary["in_sample"]
    rows = pd.DataFrame(summary["rows"]).set_index("run")
    assert not rows["violations"].any()
    assert rows["cost"].idxmin() in ("optimum", "perfect")
    assert (rows.loc["mpc", "forecast"], rows.loc["mpc_forecaster", "forecast"]) == ("naive", "trained")
    # A part that did not reach its run would change nothing. TimeGAN shapes only the day-ahead plan, and the
    # compensator acts only where it won on earlier days, so those two need not.
    differences = names["worth"]["difference"].drop(["timegan", "compensated"], level="run")
    assert (differences.abs() > 1e-6).all(), names["worth"]
    page = (ROOT / "docs" / "whole-chain.md").read_text(encoding="utf-8")
    assert re.findall(r"^\| `(\w+)` \|.*\| `(\w+)` \|", page, re.MULTILINE) == list(names["worth"].index)
