"""The command lines in the first release's README and docs, each with the keys that its jobs had in that release."""

import json
import shlex
from contextlib import nullcontext
from pathlib import Path

import pytest
from hydra.core.singleton import Singleton

from gridahead.cli import commands, launching, run
from gridahead.cli.jobs import Job
from gridcore.errors import GridaheadError
from tests.interface import STORED

LINES = json.loads((STORED / "command_lines.json").read_text(encoding="utf-8"))
#: The sites of the lines that name a fleet.
FLEETS = {"sites/*/case.yaml": ["sites/a/case.yaml"], "['A', 'B']": ["A", "B"]}


@pytest.fixture
def jobs(monkeypatch, tmp_path):
    """The arguments and the folder of each job, which ends before its verb does any work. Ray's jobs run here."""
    seen = []

    def note(job, settings, out):
        seen.append({**settings, "out": out})
        raise GridaheadError("noted")

    monkeypatch.chdir(tmp_path)
    Path("sites/a").mkdir(parents=True)
    Path("sites/a/case.yaml").touch()
    monkeypatch.setattr(Job, "_run", note)
    monkeypatch.setattr(Job, "_run_site", note)
    monkeypatch.setattr(commands, "import_ray", lambda _: None)
    monkeypatch.setattr(launching, "_ray", nullcontext)
    monkeypatch.setattr(launching, "launch", lambda tasks, _: [task() for task in tasks])
    monkeypatch.setattr(Singleton, "set_state", lambda _: None)
    return seen


@pytest.mark.slow
@pytest.mark.parametrize("line", LINES)
def test_a_released_line_reaches_its_verb_with_the_same_keys(line, jobs, capsys):
    run(shlex.split(line))
    assert "warning" not in capsys.readouterr().err
    expected = []
    for keys in LINES[line]:
        sites = FLEETS.get(str(keys.get("case")))
        expected += [keys | {"case": site} for site in sites] if sites else [keys]
    assert len(jobs) == len(expected)
    for job, keys in zip(jobs, expected, strict=True):
        assert job["out"].is_relative_to(keys.get("out", "runs"))
        keys = json.loads(json.dumps(keys).replace("{site}", "case"))
        # These verbs now choose their controller themselves, and the demo its days.
        if line.startswith(("dispatch", "demo")) and "controller=" not in line:
            options = {key: value for key, value in keys.pop("controller", {}).items() if key != "name"}
            assert (job["controller"] or {}) == options
        if line.startswith("demo"):
            del keys["day"], keys["days"]
        for key, value in keys.items():
            # Of a bundled set, only the path and the kind are stored.
            found = {name: job[key][name] for name in value} if key == "data" and "kind" in value else job[key]
            assert key == "out" or found == value, key
