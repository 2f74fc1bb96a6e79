import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from omegaconf import OmegaConf

import gridahead
from gridahead.cli import run
from gridahead.cli.overrides import parse_text_value
from tests.helpers import DAY, grid, load, twice, weather, write_case

ROOT = Path(__file__).resolve().parents[3]
TINY = ["trainer.max_epochs=1", "model.batches_per_epoch=10"]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


@pytest.mark.slow
def test_the_two_scripts_work_as_typed():
    for script, *words in (
        ["train.py", "data=rts_pv", "out=runs/pv", *TINY],
        ["dispatch.py", "case=feeder14", "day=2020-11-05", "checkpoints=[runs/pv/model.ckpt]"],
    ):
        done = subprocess.run([sys.executable, ROOT / script, *words], capture_output=True, text=True, check=True)
    assert '"309_WIND_1" has no forecaster' in done.stderr
    (out,) = Path("runs").glob("dispatch-*")
    assert {path.name for path in out.iterdir()} == {
        "schedule.csv",
        "voltages.csv",
        "summary.json",
        "report.html",
        "config.yaml",
        "versions.json",
    }
    table = pd.read_csv(out / "schedule.csv")
    assert table["time"].iloc[[0, -1]].tolist() == ["2020-11-05T00:00:00+00:00", "2020-11-05T23:45:00+00:00"]
    assert table["grid"].to_numpy() == pytest.approx(table["grid.position"].to_numpy(), abs=1e-6)
    assert {"battery.soc", "turbine.on", "pv.curtailed"} < set(table)
    assert (summary(out)["status"], summary(out)["in_sample"]) == ("optimal", False)
    assert OmegaConf.load("runs/pv/config.yaml").seed == 0


@pytest.mark.slow
def test_help_imports_no_heavy_library_and_dispatch_no_torch():
    def loaded(*words):
        code = f"import sys; from gridahead.cli import run; assert not run({list(words)}); print(*sys.modules)"
        return set(
            subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
        )

    assert not loaded("--help") & {"pandas", "numpy", "hydra", "torch", "cvxpy"}
    assert "torch" not in loaded("dispatch", "case=site")
    assert "torch" not in loaded("dispatch", "case=site", "now=2020-11-05T06:00", "state=s.json", "history=h.csv")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["dispach"], 'did you mean "dispatch"'),
        (["dispatch", "case=missing.yaml"], "missing.yaml"),
        (["dispatch", "dya=2020-11-05"], 'unknown key "dya"; did you mean "day"'),
        (["dispatch", "case=site", "day=2031-01-01"], "runs from 2020-01-01"),
        (["dispatch", "case=site", "day=2019-06-01", "forecast=perfect"], "runs from 2020-01-01"),
        (["dispatch", "day=05.11.2020"], "not a date"),
        (["dispatch", "controller=rul"], 'did you mean "rule"'),
        (["dispatch", "controller.windw=2h"], 'did you mean "window"'),
        (["dispatch", "solver.gap=-1"], "solver.gap: must be greater"),
        (["dispatch", "solver=3"], "solver.KEY"),
        (["dispatch", "forecast=best"], '"best" is unknown'),
        (["dispatch", "checkpoints=[bad.ckpt]"], "bad.ckpt is damaged"),
        (["dispatch", "checkpoints=[none.ckpt]"], "cannot read checkpoint none.ckpt"),
        (["dispatch", "site"], "key=value"),
        (["dispatch", "solver.gap=[1"], "cannot read solver.gap"),
        (["dispatch", "solver.gap=0.1,0.2"], "add -m"),
        (["dispatch", "report=no"], "report: must be true or false"),
        (["dispatch", "history=h.csv", "now=2020-11-05"], "needs now=TIME and state=FILE"),
        (["dispatch", "history=s.json", "state=./s.json", "now=2020-11-05"], "a file of its own"),
        (["dispatch", "now=2020-11-05", "controller.window=15d"], "at most 14d"),
        (["dispatch", "day=2020-11-05", "controller.window=72h"], "at most 48h"),
        (["backtest", "days=0"], "days: must be"),
        (["backtest", "case=site", "day=2020-12-30"], "no reading at 2021-01-01"),
        (["train", "data.path=missing.csv"], "missing.csv"),
        (["train", "data.targets=[320_PV_11]"], 'did you mean "320_PV_1"'),
        (["train", "data.target=[a]"], 'did you mean "targets"'),
        (["train", "model=cnn_lstn"], 'did you mean "cnn_lstm"'),
        (["train", "model.lr=0.1"], 'did you mean "learning_rate"'),
        (["train", "max_epochs=3"], 'did you mean "trainer.max_epochs"'),
        (["train", "model.hidden=0"], "model.hidden"),
        (["forecast"], "checkpoints is required"),
    ],
)
def test_a_mistake_gets_a_message_and_status_2_and_spoils_nothing(words, message, capsys):
    Path("bad.ckpt").write_text("junk")
    Path("out").mkdir()
    Path("out/summary.json").write_text("earlier")
    assert run([*words, "out=out"]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in Path("out").iterdir()] == ["earlier"]


def test_an_output_folder_that_is_a_file_is_refused(capsys):
    Path("taken").write_text("mine")
    assert run(["dispatch", "out=taken/x"]) == 2
    assert "cannot write to taken" in capsys.readouterr().err


@pytest.mark.slow
def test_ordinary_names_need_no_quotes():
    weather(12).rename(columns={"load": "Energy (Wh)", "pv": "007"}).to_csv("Zähler (1), neu.csv")
    assert run(["train", "data.path=Zähler (1), neu.csv", "data.targets=[Energy (Wh),007]", "out=a b=c", *TINY]) == 0
    assert set(pd.read_csv("a b=c/forecast.csv", dtype=str)["series"]) == {"Energy (Wh)", "007"}


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        (
            "data.targets",
            "[Load [MW] - BZN|FI, 'a, b',P (x, y),it's]",
            ["Load [MW] - BZN|FI", "a, b", "P (x, y)", "it's"],
        ),
        ("data.known", "[]", []),
        ("checkpoints", "a.ckpt", ["a.ckpt"]),
        ("data.units", "{1-1:1.8.0:kWh, 'b': W}", {"1-1:1.8.0": "kWh", "b": "W"}),
        ("out", "'2020'", "2020"),
    ],
)
def test_text_values(key, text, value):
    assert parse_text_value(key, text) == value


def test_names_stay_text_in_tables_terminals_and_configs(capsys):
    names = ["=cmd|' /C calc'!A0", "[red]x\x1b[2J", "${oc.env:HOME}"]
    twice(**dict.fromkeys(names, 1.5)).to_csv("${oc.env:HOME}.csv")
    assert run(["inspect", "data.path=${oc.env:HOME}.csv", "data.targets=[${oc.env:HOME}]", "out=o"]) == 0
    assert "[red]x\\x1b[2J: no unit" in capsys.readouterr().out
    assert list(pd.read_csv("o/clean.csv")) == ["time", "'" + names[0], *names[1:]]
    assert OmegaConf.load("o/config.yaml").data.targets[0] == names[2]
    assert list(gridahead.inspect("o/clean.csv").table) == names
    case = write_case(Path(), {"grid": grid(1), "${now:%Y}": load(names[2])}, "o/clean.csv")
    assert run(["dispatch", f"case={case}", "out=d"]) == 0
    assert list(pd.read_csv("d/schedule.csv")) == ["time", "grid", "${now:%Y}"]


def test_a_sweep_gives_each_job_a_subfolder(tmp_path):
    write_case(tmp_path, {"grid": grid(1), "load": load("load")}, twice(load=2))
    assert (
        run(
            [
                "dispatch",
                "-m",
                "case=case.yaml",
                f"day=2025-01-14,{DAY}",
                "solver.gap=0.1,0.2",
                "forecast=perfect",
                "out=o",
            ]
        )
        == 0
    )
    assert [summary(f"o/{job}")["day"] for job in range(4)] == ["2025-01-14"] * 2 + [DAY] * 2
    assert OmegaConf.load("o/3/config.yaml").solver.gap == 0.2


def test_a_config_dir_adds_cases_and_experiments(tmp_path):
    for group in ("case", "experiment"):
        (tmp_path / "mine" / group).mkdir(parents=True)
    write_case(tmp_path / "mine/case", {"grid": grid(1), "load": load("load")}, twice(load=2))
    Path("mine/experiment/short.yaml").write_text("# @package _global_\ncase: case\ndays: 1\n")
    words = [
        "+experiment=short",
        "controllers=[rule,far]",
        "+variants.far={controller:deterministic,window:8h}",
        "out=o",
    ]
    assert run(["backtest", "--config-dir", "mine", *words]) == 0
    assert {row["run"]: row["cost"] for row in summary("o")["rows"]} == dict.fromkeys(
        ["perfect", "naive", "rule", "far", "optimum"], 48
    )
    assert list(pd.read_csv("o/backtest.csv")) == ["run", "time", "grid", "load"]


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall("site")
    assert Path("site/gridahead/data/NOTICE.md").exists()
    assert Path("site/hydra_plugins/gridahead_plugins/ray_launcher.py").exists()
    assert not Path("site/hydra_plugins/__init__.py").exists()  # it would hide other packages' plugins
    code = (
        "import sys; sys.path.insert(0, 'site'); from gridahead.cli import run; from gridcore.io.bundled import *\n"
        f"assert bundled_folder('conf').is_relative_to({str(tmp_path)!r})\n"
        f"assert not run(['train', 'data=rts_load', 'out=m', *{TINY}])\n"
        "assert not run(['dispatch', 'case=site', 'checkpoints=[m/model.ckpt]', 'out=d'])"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert summary("d")["day"] == "2021-01-01"
