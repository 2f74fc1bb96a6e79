import json
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

from gridahead.cli import run
from tests.helpers import DAY, TINY_KEYS, frame, grid, hours, load, storage, twice, weather, write_case

ROOT = Path(__file__).resolve().parents[3]
FLEET = ["backtest", "case=sites/*/case.yaml", f"day={DAY}", "days=1", "controllers=[plan,rule]"]


def site(name, demand):
    (folder := Path("sites") / name).mkdir(parents=True, exist_ok=True)
    devices = {"grid": grid("price"), "load": load(demand), "battery": storage()}
    write_case(folder, devices, twice(price=range(24)), step="6h")


@pytest.fixture(autouse=True)
def _sites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    for name, demand in (("a", 1), ("bad", "missing"), ("c", 3)):
        site(name, demand)


@pytest.mark.slow
def test_a_bad_site_does_not_sink_the_rest_and_a_rerun_skips_what_is_done(capsys):
    assert run([*FLEET, "out=o"]) == 2
    assert "1 of 3 jobs failed\nbad: " in capsys.readouterr().err
    assert list(json.loads(Path("o/summary.json").read_text())["failed"]) == ["bad"]
    assert pd.read_csv("o/fleet.csv")["site"].unique().tolist() == ["a", "c"]
    written = {name: Path(f"o/{name}/backtest.csv").stat().st_ino for name in "ac"}
    site("bad", 2)
    twice(price=range(1, 25)).to_csv("sites/c/series.csv")
    assert run([*FLEET, "out=o"]) == 0
    assert [Path(f"o/{name}/backtest.csv").stat().st_ino == written[name] for name in "ac"] == [True, False]
    assert run(["backtest", "case=[sites/a/case.yaml,sites/bad/case.yaml]", *FLEET[2:], "out=o"]) == 0
    assert capsys.readouterr().err.count("is skipped") == 3


@pytest.mark.slow
def test_each_site_takes_its_own_forecast_in_a_variant_and_is_redone_when_that_changes(capsys):
    def write_forecast(name, median):
        times = pd.date_range(DAY, periods=24, freq="1h", tz="UTC")
        table = pd.DataFrame({"issued": times[0], "time": times, "series": "load", "q0.5": median})
        table.to_csv(f"Küche (1), {name}.csv", index=False)

    for name in ("a", "bad", "c"):
        market = grid(0.1, imbalance={"short_price": 0.3, "long_price": 0})
        write_case(Path("sites", name), {"grid": market, "load": load("load")}, twice(load=2), step="6h")
        write_forecast(name, 1)
    command = [*FLEET[:-1], "controllers=[mine]", "variants.mine.forecast=Küche (1), {site}.csv", "out=o"]
    assert run(command) == 0
    write_forecast("c", 2)
    assert run(command) == 0
    assert capsys.readouterr().err.count("is skipped") == 2
    assert pd.read_csv("o/fleet.csv").query("run == 'mine'")["cost"].tolist() == pytest.approx([9.6, 9.6, 4.8])


@pytest.mark.slow
def test_a_fleet_adds_up_savings_and_scores_the_sums(capsys):
    # Yesterday's plan stores 8 kWh at 0.1. At one site 10 kWh are then needed at 0.3, and at the other 8.
    night = {"value": 0.3, "periods": [{"from": "00:00", "to": "05:00", "price": 0.1}]}
    for name, demand in (("a", 10), ("c", 8)):
        series = frame({"load": [*hours(0, h18=8), *hours(0, h18=demand)]})
        write_case(Path("sites", name), {"grid": grid(night), "load": load("load"), "b": storage(start_soc=0)}, series)
    write_case(Path("sites/bad"), {"grid": grid(0.1), "load": load("load")}, twice(load=1))
    assert run([*FLEET, "out=o"]) == 0
    rows = pd.read_csv("o/fleet.csv").query("run == 'plan'").set_index("site")
    assert rows.loc[["a", "c"], ["saving", "score", "best"]].to_numpy().ravel() == pytest.approx(
        [1.6, 0.8, 1, 1.6, 1, 1]
    )
    assert rows.loc["bad", ["saving", "score"]].isna().all()
    total = next(row for row in json.loads(Path("o/summary.json").read_text())["totals"] if row["run"] == "plan")
    assert [total[key] for key in ("sites", "cost", "saving", "score")] == pytest.approx([3, 4.6, 3.2, 3.2 / 3.6])
    assert "plan 3 4.60 EUR 3.20 89 % 0" in " ".join(capsys.readouterr().out.split())
    assert "<td>plan (best)</td><td>1.40 EUR</td><td>1.60</td><td>80 %</td>" in Path("o/report.html").read_text()


def test_each_backtest_of_a_sweep_prints_its_scores(capsys):
    assert run(["backtest", "-m", "case=sites/a/case.yaml,sites/c/case.yaml", *FLEET[2:], "out=o"]) == 0
    assert capsys.readouterr().out.split().count("Score") == 2


def test_a_sweep_goes_on_after_a_job_that_fails():
    assert run(["dispatch", "-m", "case=sites/bad/case.yaml,sites/a/case.yaml", f"day={DAY}", "out=o"]) == 2
    assert Path("o/1/schedule.csv").exists()


def test_a_missing_extra_names_its_install_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ray", None)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    assert run([*FLEET, "launcher=ray"]) == 2
    assert "pip install" in capsys.readouterr().err


ON_RAY = """
import os, signal, sys
from pathlib import Path
from gridahead.cli import launching
from gridahead.cli import run

def dies_once():
    if not Path("died").exists():
        Path("died").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return os.environ["OMP_NUM_THREADS"]

launcher = launching.Launcher(name="ray", workers=1)
with launching._ray(launcher) as ray:
    assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
    assert "dashboard" not in ray._private.worker._global_node.all_processes
    assert list(launching.launch([dies_once], launcher)) == ["1"]
    assert run([*sys.argv[1:], "launcher=ray", "out=ray"]) == 2
    assert run(["dispatch", "-m", "case=sites/a/case.yaml,sites/c/case.yaml", "hydra/launcher=ray", "out=swept"]) == 0
"""


@pytest.mark.slow
def test_on_ray_results_equal_the_serial_ones_and_a_killed_workers_task_is_retried():
    subprocess.run(
        [sys.executable, "-c", ON_RAY, *FLEET], check=True, timeout=200, env=os.environ | {"HOME": str(Path.cwd())}
    )
    run([*FLEET, "out=serial"])
    assert Path("died").exists() and Path("swept/1/schedule.csv").exists()
    for name in ("fleet.csv", "a/backtest.csv", "c/summary.json"):
        assert Path("ray", name).read_text() == Path("serial", name).read_text()


def files_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_backtest_that_is_stopped_leaves_the_earlier_result(stop):
    assert run(["backtest", "case=sites/a/case.yaml", *FLEET[2:], "out=o"]) == 0
    earlier = files_in("o")
    command = [sys.executable, "-m", "gridahead", "backtest", "case=site", "days=300", "out=o"]
    # A job in the background inherits a SIGINT that is ignored.
    listening = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=listening) as process:
        process.stderr.readline()
        time.sleep(0.5)
        process.send_signal(stop)
        assert "Traceback" not in process.stderr.read()
    assert (process.returncode, files_in("o")) == (130 if stop == signal.SIGINT else -stop, earlier)


def test_a_full_disk_in_training_leaves_the_earlier_model(monkeypatch, capsys):
    weather().to_csv("weather.csv")
    Path("o").mkdir()
    Path("o/model.ckpt").write_bytes(b"earlier")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert run(["train", "data.path=weather.csv", *TINY_KEYS, "out=o"]) == 2
    assert "No space left" in capsys.readouterr().err
    assert files_in("o") == {"model.ckpt": b"earlier"}
