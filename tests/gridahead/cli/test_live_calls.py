"""`dispatch now=` on the command line."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pandas as pd
import pytest
from omegaconf import OmegaConf

import gridahead
from gridahead.cli import run
from gridahead.operation.live import Operator
from gridcore.io import writing
from optimization.schedulers.deterministic import DeterministicSettings
from tests.helpers import grid, hold_open, load, renewable, storage, weather, write_case

STORED = Path(__file__).parents[2] / "stored" / "format1"
NOW = "now=2025-01-10T06:00"
TARIFF = {"value": 0.2, "periods": [{"from": "17:00", "to": "21:00", "price": 0.6}]}
EVERY_OLD_KEY = {"window": "6h", "follow_meter": True, "security": False, "line_margin": 0.1, "commitment": "priority"}


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    devices = {"grid": grid(TARIFF), "load": load("load"), "pv": renewable("pv"), "battery": storage(20, 5, 0.95)}
    write_case(tmp_path, devices, weather(12))


def dispatched(*words, out="out"):
    """Return the summary and the config of a call."""
    assert run(["dispatch", "case=case.yaml", *words, f"out={out}"]) == 0
    config = OmegaConf.to_container(OmegaConf.load(f"{out}/config.yaml"))
    return json.loads(Path(out, "summary.json").read_text()), config


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "controller", "steps"),
    [
        ([NOW], {"name": "mpc"}, 48),
        ([NOW, "controller=mpc"], {"name": "mpc"}, 48),
        ([NOW, "controller.window=72h"], {"name": "mpc", "window": "72h"}, 72),
        ([NOW, *(f"controller.{key}={value}" for key, value in EVERY_OLD_KEY.items())], EVERY_OLD_KEY, 6),
        ([NOW, "controller=deterministic"], {"name": "deterministic"}, 4),
        ([NOW, "day=2025-01-10"], {"name": "deterministic"}, 4),
        ([NOW, "day=2025-01-11"], {"name": "deterministic"}, 24),
        (["day=2025-01-10"], {"name": "deterministic"}, 24),
    ],
)
def test_the_controller_that_ran_is_recorded(words, controller, steps):
    assert set(EVERY_OLD_KEY) == set(DeterministicSettings.model_fields) - {"name"}
    summary, config = dispatched(*words, "report=false")
    assert config["controller"] == {"name": "mpc"} | controller
    assert summary["controller"] == config["controller"]["name"]
    assert len(pd.read_csv("out/schedule.csv")) == steps
    assert Path("out/orders.json").exists() == (NOW in words)
    assert not Path("out/report.html").exists()
    assert gridahead.dispatch(**config).cost == pytest.approx(summary["cost"])


def test_a_call_ends_with_what_to_do_and_the_saving_so_far(capsys):
    files = ["state=state.json", "history=past, ${so far}.csv"]
    dispatched(NOW, *files)
    capsys.readouterr()
    summary, _ = dispatched("now=2025-01-10T09:00", *files, "report=false", out="later")
    _, comparison, instruction, *_, so_far, place = capsys.readouterr().out.splitlines()
    assert comparison.startswith("It would cost")
    assert instruction.startswith("  Fri 09:00 to ")
    assert so_far.startswith(f"Since 2025-01-10 06:00+00:00 the plant has cost {summary['history']['cost']:.2f} EUR")
    assert place == "Results: later"
    assert len(pd.read_csv("past, ${so far}.csv")) == 3
    assert "What to do when" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_stored_state_goes_on_under_mpc():
    shutil.copy(STORED / "state.json", "state.json")
    before = json.loads(Path("state.json").read_text())
    summary, _ = dispatched(f"case={STORED / 'everything.yaml'}", f"now={before['time']}", "state=state.json")
    assert (summary["controller"], summary["flags"], summary["violations"]) == ("mpc", ["no_forecaster"], 0)
    after = json.loads(Path("state.json").read_text())["devices"]
    assert {name: {key: after[name][key] for key in keys} for name, keys in before["devices"].items()} == before[
        "devices"
    ]
    orders = json.loads(Path("out/orders.json").read_text())["devices"]
    assert {order[0]["from"] for order in orders.values()} == {before["time"]}


QUICK = ["dispatch", "case=case.yaml", "controller=deterministic", "state=state.json", "out=out"]


def hours_of(*names):
    """Return the hour for which each of these JSON files was written."""
    return [pd.Timestamp(json.loads(Path(name).read_text())["time"]).hour for name in names]


def test_a_call_waits_for_a_slow_one_and_is_not_undone(monkeypatch):
    is_solving, may_end, replan = threading.Event(), threading.Event(), Operator.replan

    def slow_at_first(*arguments, **keys):
        if not is_solving.is_set():
            is_solving.set()
            may_end.wait(60)
        return replan(*arguments, **keys)

    monkeypatch.setattr(Operator, "replan", slow_at_first)
    keys = {"state": "state.json", "out": "out", "controller": "deterministic", "report": False}
    with ThreadPoolExecutor() as pool:
        first = pool.submit(gridahead.dispatch, "case.yaml", now="2025-01-10T06:00", **keys)
        is_solving.wait(60)
        second = pool.submit(gridahead.dispatch, "case.yaml", now="2025-01-10T07:00", soc={"battery": 0.9}, **keys)
        wait([second], 1)
        may_end.set()
    assert "no_plan" in first.result().flags
    assert "no_plan" not in second.result().flags
    assert hours_of("state.json", "out/orders.json") == [7, 7]
    assert json.loads(Path("state.json").read_text())["devices"]["battery"]["soc"] == 0.9


def test_a_report_that_finds_no_room_loses_neither_orders_nor_state(monkeypatch, capsys):
    assert run([*QUICK, NOW]) == 0
    sync = writing.os.fsync

    def with_little_room(descriptor):
        if writing.os.fstat(descriptor).st_size > 1e6:
            raise OSError(28, "No space left on device")
        sync(descriptor)

    monkeypatch.setattr(writing.os, "fsync", with_little_room)
    assert run([*QUICK, "now=2025-01-10T07:00"]) == 2
    assert "all is written but the report" in capsys.readouterr().err
    assert hours_of("state.json", "out/orders.json") == [7, 7]
    assert not Path("out/report.html").exists()


@pytest.mark.parametrize(("name", "hour"), [("orders.json", 6), ("schedule.csv", 7)])
def test_the_state_goes_with_the_orders_when_a_file_is_held_open(monkeypatch, capsys, name, hour):
    assert run([*QUICK, NOW, "report=false"]) == 0
    hold_open(monkeypatch, name)
    assert run([*QUICK, "now=2025-01-10T07:00", "report=false"]) == 2
    assert f"cannot replace {Path('out', name)}" in capsys.readouterr().err
    assert hours_of("state.json", "out/orders.json") == [hour, hour]


def test_a_folder_keeps_the_users_files_and_none_of_an_earlier_call():
    Path("out").mkdir()
    Path("out/tariff.yaml").write_text("the user's")
    dispatched(NOW, "controller=deterministic")
    dispatched("day=2025-01-11", "report=false")
    names = {path.name for path in Path("out").iterdir()}
    assert names == {"schedule.csv", "summary.json", "config.yaml", "versions.json", "tariff.yaml"}
