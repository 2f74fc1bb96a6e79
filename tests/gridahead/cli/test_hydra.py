"""What someone who knows Hydra types."""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml
from hydra.experimental.callback import Callback

from gridahead.cli import run
from gridahead.cli.config import compose_job
from tests.helpers import DAY, TINY_KEYS, grid, load, storage, twice, weather, write_case

ROOT = Path(__file__).resolve().parents[3]
SITE = ["case=case.yaml", f"day={DAY}", "forecast=perfect"]
CAPACITY = "case.devices.battery.capacity"


def bill(capacity):
    """A day of 1 kW costs 5 x 0.1 + 19 x 0.3, and each kWh that is stored at night saves 0.2."""
    return pytest.approx(6.2 - 0.2 * capacity, abs=0.01)


@pytest.fixture(autouse=True)
def _site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    night = {"value": 0.3, "periods": [{"from": "00:00", "to": "05:00", "price": 0.1}]}
    devices = {"grid": grid(night), "the house": load("load"), "battery": storage(start_soc=0)}
    write_case(Path(), devices, twice(**{"load": 1, "Küche (2)": 2, "${x}": 3}))


def cost(folder):
    return json.loads(Path(folder, "summary.json").read_text())["cost"]


def experiment(text):
    Path("mine/experiment").mkdir(parents=True, exist_ok=True)
    Path("mine/experiment/e.yaml").write_text(f"# @package _global_\n{text}\n")
    return ["--config-dir", "mine", "experiment=e"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ([f"{CAPACITY}=4"], bill(4)),
        (["~case.devices.battery"], bill(0)),
        ([f"{CAPACITY}=1", "case.devices.battery.max_power=${case.devices.battery.capacity}"], bill(1)),
        (["case.devices.battery=null", "case.devices.the house.power=Küche (2)"], 2 * 6.2),
        (["case.devices.battery=null", "case.devices.the house.power=${x}"], 3 * 6.2),
        (["case.devices.battery=null", "case.devices.the house.power.scale=4"], 4 * 6.2),
        (["case.devices.battery=null", "case.devices.grid.buy_price.periods.0.price=0.3"], 24 * 0.3),
        (["case.devices.battery=null", "case.devices.grid.buy_price.value=0.1"], 24 * 0.1),
        (["case.devices.battery=null", "case.series.units.load=MW"], 6200),
        (["+case.devices.second={type:storage,capacity:2,max_power:2,start_soc:0}"], bill(12)),
    ],
)
def test_a_case_is_changed(words, expected):
    assert run(["dispatch", *words, *SITE, "out=o"]) == 0
    assert cost("o") == (pytest.approx(expected) if isinstance(expected, int | float) else expected)


def test_a_path_in_a_change_starts_at_the_working_folder():
    Path("site").mkdir()
    write_case(Path("site"), {"grid": grid(1), "load": load("load")}, twice(load=5))
    assert run(["dispatch", *SITE, "case=site/case.yaml", "case.series.path=series.csv", "out=o"]) == 0
    assert cost("o") == pytest.approx(24)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("case: {file: case.yaml, devices: {battery: {capacity: 4}}}", []),
        ("case: {devices: {battery: {capacity: 4}}}", ["case=case.yaml"]),
        (f"case: case.yaml\n{CAPACITY}: 4", []),
        ("case: case.yaml", [f"{CAPACITY}=4"]),
        ("case: {file: case.yaml, devices: {battery: {capacity: 8}}}", [f"{CAPACITY}=4"]),
    ],
)
def test_an_experiment_changes_a_case(text, words):
    assert run(["dispatch", *experiment(text), *SITE[1:], *words, "out=o"]) == 0
    assert cost("o") == bill(4)


def test_a_case_that_an_experiment_spells_out_is_whole():
    words = experiment("case: {step: 1h, devices: {g: {type: grid, buy_price: 1}, l: {type: load, power: 2}}}")
    assert [run(["dispatch", *words, *more]) for more in ([SITE[1], "out=a"], [*SITE, "out=b"])] == [0, 0]
    assert (cost("a"), cost("b")) == (pytest.approx(48), bill(10))


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["train", "case=case.yaml"],
        ["scenarios", "case=case.yaml"],
        ["backtest"],
        ["demo"],
        ["study", "island-tou-dispatch"],
        ["study", "carbon-flow-metering"],
    ],
)
def test_a_change_reaches_the_case_of_every_verb(words, capsys):
    assert run([*words, "case.currencyy=X"]) == 2
    assert 'unknown key "currencyy"; did you mean "currency"' in capsys.readouterr().err
    assert not Path("runs").exists()


@pytest.mark.slow
def test_a_sweep_over_a_key_of_a_fleets_cases():
    Path("other.yaml").write_text(Path("case.yaml").read_text())
    words = ["case=[case.yaml,other.yaml]", *SITE[1:], "days=1", "controllers=[plan]", f"{CAPACITY}=4,8"]
    assert run(["backtest", "-m", *words, "out=o"]) == 0
    assert [cost(f"o/{job}/{site}") for job in "01" for site in ("case", "other")] == [bill(4)] * 2 + [bill(8)] * 2
    assert (pd.read_csv("o/sweep.csv")["totals.plan.cost"] / 2).tolist() == [bill(4), bill(8)]


@pytest.mark.parametrize(
    ("words", "folders"),
    [
        ([f"{CAPACITY}=4,8", "out=o"], ["o/0", "o/1"]),
        ([f"{CAPACITY}=range(4,9,4)", "hydra.sweep.dir=o", "hydra.sweep.subdir=j${hydra.job.num}"], ["o/j0", "o/j1"]),
        ([f"{CAPACITY}=choice(4,8)", "out=o/kWh ${case.devices.battery.capacity}"], ["o/kWh 4", "o/kWh 8"]),
    ],
)
def test_a_sweep_over_a_key_of_the_case(words, folders):
    assert run(["dispatch", "-m", *SITE, *words]) == 0
    assert list(map(cost, folders)) == [bill(4), bill(8)]
    table = pd.read_csv("o/sweep.csv")
    assert [table[key].tolist() for key in (CAPACITY, "cost", "out")] == [[4, 8], [bill(4), bill(8)], folders]


def test_an_experiment_states_a_sweep():
    words = experiment(f"hydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n      {CAPACITY}: 4,8")
    assert run(["dispatch", *words, *SITE, "out=o"]) == 0
    assert [cost("o/0"), cost("o/1")] == [bill(4), bill(8)]


def test_a_glob_sweeps_a_group():
    assert run(["dispatch", "-m", *SITE, "controller=glob([det*,r*],exclude=[res*,rob*])", "out=o"]) == 0
    assert pd.read_csv("o/sweep.csv")["controller"].tolist() == ["deterministic", "rule"]


@pytest.mark.parametrize(
    ("word", "folder"),
    [("out=r/${seed}-${day}", f"r/0-{DAY}"), ("hydra.run.dir=für ${hydra.job.name}", "für dispatch")],
)
def test_the_output_folder_is_interpolated(word, folder):
    assert run(["dispatch", *SITE, word]) == 0
    assert cost(folder) == bill(10)


def test_hydras_own_files_are_written_when_asked_for(capsys):
    assert run(["dispatch", *SITE, "out=o", "hydra.output_subdir=.hydra", "hydra/job_logging=default"]) == 0
    assert "case=case.yaml" in yaml.safe_load(Path("o/.hydra/overrides.yaml").read_text())
    assert "assumed" in Path("o/dispatch.log").read_text()


def test_the_config_is_shown_and_nothing_runs(capsys):
    def shown(*words):
        assert run(["train", *words]) == 0
        return capsys.readouterr().out

    assert yaml.safe_load(shown("--cfg", "job", "seed=7", "out=r/${seed}", "--resolve"))["out"] == "r/7"
    assert yaml.safe_load(shown("--cfg", "job", "-p", "trainer", "~trainer.accelerator", "trainer.x=1")) == {"x": 1}
    assert yaml.safe_load(shown("--cfg", "hydra", "out=r"))["hydra"]["run"]["dir"] == "r"
    assert "model: elm" in shown("model=elm", "--info", "defaults-tree")
    assert "RayLauncher" in shown("--info", "plugins")
    assert "hydra/sweeper: basic, optuna" in shown("--hydra-help")
    assert {path.name for path in Path().iterdir()} == {"case.yaml", "series.csv"}


def test_a_run_is_repeated_from_its_config_and_notices_other_data(capsys):
    changes = [f"{CAPACITY}=4", "case.devices.the house.power=${x}"]
    assert run(["dispatch", *SITE, *changes, "out=first"]) == 0
    hashes = json.loads(Path("first/versions.json").read_text())["sha256"]
    assert hashes == {name: hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in ("case.yaml", "series.csv")}
    again = ["dispatch", "--config-path", "first", "--config-name", "config"]
    assert run([*again, "out=second"]) == 0
    assert "warning" not in capsys.readouterr().err
    for name in ("config.yaml", "schedule.csv"):
        assert Path("first", name).read_text() == Path("second", name).read_text()
    twice(**{"${x}": 1}).to_csv("series.csv")
    assert run([*again, "controller=plan", f"{CAPACITY}=8", "out=third"]) == 0
    assert '"series.csv" changed since the run in first' in capsys.readouterr().err
    assert cost("third") == bill(8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "file"),
    [
        (["train", "data.path=weather.csv", *TINY_KEYS, "seed=3"], "forecast.csv"),
        (["train", "case=case.yaml", "case.series=weather.csv", "model=elm", "model.samples=100"], "forecast.csv"),
        (["backtest", *SITE, "days=1", "controllers=[rule,mine]", "+variants.mine={name:plan}"], "backtest.csv"),
        (["inspect", "data.path=weather.csv", "data.units={pv:W}", "data.step=2h"], "clean.csv"),
        (
            ["study", "flexibility-assessment", "size=tiny", "methods=[ward]", "case.devices.thermal.max_power=30"],
            "summary.json",
        ),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_other_verbs_are_repeated_too(words, file, capsys):
    weather().to_csv("weather.csv")
    assert run([*words, "out=first"]) == 0
    assert run([words[0], "-cp", "first", "-cn", "config", "out=second"]) == 0
    assert Path("first", file).read_text() == Path("second", file).read_text()
    assert "no effect" not in capsys.readouterr().err


class Witness(Callback):
    def __init__(self, file):
        self.file = Path(file)

    def on_job_end(self, config, job_return, **_):
        with self.file.open("a") as stream:
            print(job_return.status.name, file=stream)

    def on_run_end(self, config, **_):
        self.file.rename("ended")

    on_multirun_end = on_run_end


@pytest.mark.parametrize(
    ("words", "status", "seen"), [([], 0, ["COMPLETED"]), (["-m", f"{CAPACITY}=-1,4"], 2, ["FAILED", "COMPLETED"])]
)
def test_a_callback_sees_each_job(words, status, seen):
    callback = "hydra.callbacks.mine={_target_:tests.gridahead.cli.test_hydra.Witness,file:seen}"
    assert run(["dispatch", *SITE, callback, *words]) == status
    assert Path("ended").read_text().split() == seen


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher",
    [["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]],
    ids=["joblib", "submitit"],
)
def test_a_launcher_plugin_runs_a_sweep_past_a_job_that_fails(launcher):
    command = [sys.executable, "-m", "gridahead", "dispatch", "-m", *SITE, f"{CAPACITY}=-1,8", *launcher, "out=o"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert (done.returncode, cost("o/1")) == (2, bill(8)), done.stderr
    assert "1 of 2 jobs failed\no/0: " in done.stderr and "4.60 EUR" in done.stdout


@pytest.mark.slow
def test_a_launcher_takes_the_runs_of_a_backtest():
    Path("mine.py").write_text(
        "import os\n"
        "class Night:\n"
        "    def decide(self, seen):\n"
        "        open('worker', 'w').write(str(os.getpid()))\n"
        "        return {'battery': -4 if seen.time.hour < 1 else 1 if seen.time.hour > 4 else 0}\n"
    )
    words = [*SITE, "days=1", "controllers=[{_target_:mine.Night},plan]", "hydra/launcher=joblib", "out=o"]
    with subprocess.Popen([sys.executable, "-m", "gridahead", "backtest", *words, "hydra.launcher.n_jobs=2"]) as job:
        assert job.wait(200) == 0
    assert cost("o") == bill(4)
    assert int(Path("worker").read_text()) != job.pid
    assert not Path("o/.tasks").exists()


def test_a_launcher_that_breaks_down_gets_a_short_message(monkeypatch, capsys):
    def killed(*_, **__):
        raise RuntimeError("a worker was killed\nand much else")

    monkeypatch.setattr("joblib.Parallel.__call__", killed)
    assert run(["dispatch", *SITE, "hydra/launcher=joblib"]) == 2
    assert capsys.readouterr().err == "GridaheadError: the launcher failed: a worker was killed\n"


SEARCH = ["dispatch", "-m", *SITE, "report=false", "hydra/sweeper=optuna", "out=o"]


def best():
    return yaml.safe_load(Path("o/optimization_results.yaml").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "choose"), [([], min), (["objective=cost", "hydra.sweeper.direction=maximize"], max)]
)
def test_a_search_reports_its_best_trial(words, choose):
    assert run([*SEARCH, f"{CAPACITY}=tag(log,interval(1,10))", "hydra.sweeper.n_trials=3", *words]) == 0
    table = pd.read_csv("o/sweep.csv")
    assert table["cost"].tolist() == list(map(bill, table[CAPACITY])) and table["cost"].nunique() == 3
    assert best()["best_value"] == pytest.approx(choose(table["cost"]))
    assert best()["best_value"] == bill(best()["best_params"][CAPACITY])


@pytest.mark.slow
def test_a_stored_search_goes_on_and_may_have_two_objectives():
    words = [*SEARCH, f"{CAPACITY}=range(2,6,2)", "controller=plan,deterministic", "objective=[cost,violations]"]
    words += ["hydra.sweeper.n_trials=2", "hydra.sweeper.storage=sqlite:///s.db", "hydra/sweeper/sampler=random"]
    assert [run(words), run(words)] == [0, 0]
    assert sorted(path.parent.name for path in Path("o").glob("*/summary.json")) == list("0123")
    for solution in best()["solutions"]:
        assert solution["params"][CAPACITY] in (2, 4)
        assert solution["values"] == [bill(solution["params"][CAPACITY]), 0]


@pytest.mark.slow
def test_a_search_chooses_a_model_on_validation_data():
    weather().to_csv("weather.csv")
    words = ["train", "-m", "data.path=weather.csv", *TINY_KEYS, "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2"]
    assert run([*words, "model.learning_rate=interval(0.001,0.02)", "out=o"]) == 0
    metrics = [json.loads(Path(f"o/{job}/metrics.json").read_text()) for job in "01"]
    assert best()["best_value"] == min(job["validation"]["model"]["pinball"] for job in metrics)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["case.nonsense=1"], 'unknown key "nonsense"'),
        (["case.devices.batery.capacity=1"], 'did you mean "battery"'),
        (["case.devices.grid.buy_price.periods.1.price=1"], "is a list of 1"),
        ([f"{CAPACITY}=4,8"], "add -m"),
        (["hydra.nonsense=1"], 'hydra: unknown key "nonsense"'),
        (["+hydra.run.dirr=x"], 'did you mean "dir"'),
        (["hydra/launcher=jobilb"], 'did you mean "joblib"'),
        (["-m", "hydra.launcher.nonsense=1"], "nonsense"),
        (["-m", "hydra.job.name=a,b"], "cannot be swept"),
        (["~nonsense"], "nonsense"),
        (["model=elm"], 'unknown key "model"'),
        (["gap=0.1"], 'did you mean "solver.gap"'),
        (["out=${nonsense}"], "nonsense"),
        (["--config-name", "nonsense"], 'no config "nonsense"'),
        (["--config-path", "nonsense"], "not a folder"),
        (["--resolve"], "go with --cfg"),
        (["-m", "solver.gap=interval(0,1)"], "add hydra/sweeper=optuna"),
        (["-m", "controller=glob(nonsense*)", "out=o"], "no job"),
        (["-m", "hydra/sweeper=optuna"], "needs a key to vary"),
        (["-m", "solver.gap=0.1,0.2", "hydra.sweep.subdir=same"], "would both write"),
        (["objective=cots"], 'did you mean "cost"'),
    ],
)
def test_a_mistake_is_refused_in_a_line(words, message, capsys):
    assert run(["dispatch", *SITE, *words]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_text_stays_text():
    texts = ["${x}", r"\${x}", "C:\\dir\\", "it's", 'a"b', "1e3", "null ", "true", "Ω, (b)"]
    for text in texts:
        config = compose_job("inspect", [("data.path", text), (f"data.units.{text}", "kW")], None)
        assert config["data"] == {"path": text, "units": {text: "kW"}}


@pytest.mark.slow
def test_a_sweep_of_ten_jobs_imports_torch_once(trained):
    words = ["forecast", "-m", f"checkpoints=[{trained}]", f"data.path={trained}/weather.csv", "quantiles=range(2,12)"]
    command = [sys.executable, "-m", "gridahead", *words, "out=o"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert len(list(Path("o").glob("*/forecast.csv"))) == 10
    assert [line.split("|")[-1].strip() for line in done.stderr.splitlines()].count("torch") == 1
