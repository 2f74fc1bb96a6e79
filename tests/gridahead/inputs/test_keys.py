"""No key is ignored: changing it gives another result, a refusal, or a warning that names it."""

import inspect
import logging
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml

import gridahead
from gridahead.cli import run
from gridahead.inputs.keys import tracks_keys, use
from gridcore.cases.overlay import merged
from gridcore.io.bundled import bundled_folder
from tests import interface
from tests.helpers import generator, grid, load, renewable, storage, weather, write_case

STORED = interface.STORED / "format1"
DAY = "2025-02-08"
VERBS = ["inspect", "train", "forecast", "evaluate", "scenarios", "dispatch", "backtest", "demo", "study"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """An export with a fault for each of the reader's keys, a site, and the stored ring with its models."""
    folder = tmp_path_factory.mktemp("keys")
    shutil.copytree(STORED, folder / "ring")
    table = weather().round(3)
    table.iloc[-3, 1], table.iloc[[-23, -5], 1] = 900, 7.77
    table.index = table.index.strftime("%d/%m/%Y %H:%M")
    rows = (
        pd.concat([table[:-21], table[-22:-21] + 1, table[-21:], table[-1:] + 1])
        .to_csv(index_label="time")
        .splitlines()
    )
    (folder / "export.csv").write_text("\n".join([*rows[:200], "31/02/2025 00:00,1,1", *rows[200:]]))
    other = weather(seed=1)
    other.assign(load=other["load"] + other["pv"]).to_csv(folder / "other.csv")  # so that the two resemble each other
    short = weather()["2025-01-25":]
    short.drop(short.loc["2025-02-06 06:00":"2025-02-06 16:00"].index).to_csv(folder / "gappy.csv")
    price = {"value": 0.3, "periods": [{"from": "00:00", "to": "06:00", "price": 0.1}]}
    devices = {
        "grid": grid(price, sell_price=0.02, max_import=11, imbalance={"short_price": 0.9, "long_price": 0}),
        "town": load("load"),
        "pv": renewable("pv"),
        "store": storage(30, 5, 0.9),
        "unit": generator(8, 0.25, min_power=4, start_cost=2, running_cost=0.5),
        "washer": {"type": "appliance", "kind": "interruptible", "power": 2, "duration": "6h"},
    }
    write_case(folder, devices, weather(), step="2h")
    gridahead.scenarios(case=folder / "case.yaml", day=DAY, count=3, seed=5).save(folder)
    return folder


@pytest.fixture(autouse=True)
def _among_the_files(files, monkeypatch):
    monkeypatch.chdir(files)


EXPORT = {"path": "export.csv", "duplicates": "first", "bad_rows": "skip", "timezone": "UTC", "stamps": "start"}
RING = {"case": "ring/case.yaml", "day": DAY}
SITE = {"case": "case.yaml", "day": DAY}
LIVE = {"case": "case.yaml", "now": f"{DAY}T08:00"}
BRIEF = {"max_epochs": 1, "enable_progress_bar": False, "logger": False}
ELM = {"name": "elm", "hidden": 3, "samples": 100}
NETWORK = {"hidden": 8, "batches_per_epoch": 3, "batch_size": 8}
GAPPY = {"day": "2025-02-06", "days": 2, "gaps": "skip"}
SMALL = {"file": "case.yaml", "series": "gappy.csv", "step": "6h", "devices": {"unit": None, "washer": None}}
DRAWN = {"count": 40, "keep": 4}

#: A valid value for each key, which no run below starts from.
VALUES = {
    "case": {"file": "case.yaml", "devices": {"town": {"power": "pv"}}},
    "checkpoints": ["ring/cnn_lstm.ckpt"],
    "day": "2025-02-07",
    "days": 3,
    "now": f"{DAY}T10:00",
    "issued": "2025-02-07T00:00",
    "state": "ring/state.json",
    "history": "history.csv",
    "rewind": True,
    "report": False,
    "soc": {"store": 0.9},
    "forecast": "perfect",
    "scenarios": "scenarios.csv",
    "controllers": ["plan"],
    "variants": {"unlisted": {}},
    "screen": True,
    "gaps": "refuse",
    "retrain": "1d",
    "train": {"horizon": "6h"},
    "seed": 1,
    "system": "island",
    "delay": "4h",
    "horizon": "6h",
    "every": "12h",
    "quantiles": [0.25, 0.75],
    "resume": True,
    "trust": ["mine.Network"],
    "count": 30,
    "keep": 3,
    "sampling": "monte_carlo",
    "reduction": "kmedoids",
    "match": True,
    "name": "carbon-flow",
    "size": "default",
    "trainer": {"max_epochs": 2},
    "solver": {"gap": 0.9, "time_limit": 0},
    "split": {"validation": "2025-01-24", "test": "2025-02-06", "every": "12h"},
    "data": {
        **{"path": "other.csv", "targets": ["load"], "known": ["pv"], "kind": "price", "holidays": "US"},
        **{"coordinates": [-30, 150], "timezone": "Asia/Dubai", "stamps": "end", "dayfirst": False},
        **{"units": {"load": "MWh"}, "totals": ["load"], "decimal": ",", "encoding": "utf-16", "missing": ["7.77"]},
        **{"duplicates": "last", "bad_rows": "refuse", "check": False, "step": "4h", "time": "load", "sheet": "May"},
        **{"year": 2021, "shift": "1w", "sums": {"load": {"pv": 2}}},
    },
    "model": {
        **{"name": "lstm", "history": False, "other_sites": False, "calibrate": False, "inputs": "raw", "filters": [3]},
        **{"pooling": 2, "dense": 5, "layer_norm": True, "lstm": [3], "members": 2, "hidden": 5, "dropout": 0.1},
        **{"optimizer": "muon", "learning_rate": 0.1, "weight_decay": 0.9, "batch_size": 5, "leads_per_window": 2},
        **{"batches_per_epoch": 5, "refit": True, "samples": 150, "day_types": 2},
        **{"input_dropout": 0.5, "augment": True},
    },
    "controller": {
        **{"name": "rule", "window": "6h", "follow_meter": True, "security": True, "line_margin": 0.6, "seed": 1},
        **{"commitment": "priority", "paths": 2, "count": 12, "keep": 2, "sampling": "monte_carlo", "match": False},
        **{"source": "copula", "reduction": "backward", "intraday_keep": 1, "cvar_weight": 0.9, "cvar_level": 0.1},
        **{"endurance": "24h", "reserve": 6, "load_share": 0.5, "renewable_share": 0.9, "confidence": 0.6},
        **{"form": "normal", "intervals": ["pv"], "width": 0.01, "coverage": 0.1, "set": "box", "scale": 0.1},
        **{"budget": 1, "axes": [["town", "pv"]], "blocks": 2, "history_days": 4, "method": "usual", "population": 3},
        **{"iterations": 30, "shield": False, "shield_scenarios": 1, "transfer": True},
    },
}


def keys_at(place):
    """Return the dotted keys of a group, like `solver` or `controller=mpc`."""
    fields = interface.settings_by_place()[place].model_fields
    return [f"{place.partition('=')[0]}.{name}" for name in fields if name != "frame"]


def keys_of(verb):
    """Return a verb's keys. Of a model and a controller that is the name, since each has a walk of its own."""
    keys = []
    for name, parameter in inspect.signature(getattr(gridahead, verb)).parameters.items():
        if name in ("data", "split", "solver"):
            keys += keys_at(name)
        elif name in ("model", "controller"):
            keys.append(f"{name}.name")
        elif (
            name not in ("targets", "known", "kind", "out", "executor") and parameter.kind is not parameter.VAR_KEYWORD
        ):
            keys.append("trainer.max_epochs" if name == "trainer" else name)
    return keys


def options_of(place):
    return [key for key in keys_at(place) if not key.endswith(".name")]


def planning(name, base=SITE, **options):
    return "dispatch", base | {"controller": {"name": name, **options}}, f"controller={name}"


def training(name, **options):
    return "train", {"data": "other.csv", "model": {"name": name, **options}, "trainer": BRIEF}, f"model={name}"


#: By walk: the verb, the arguments that it starts from, and the group whose keys are changed, or None for the verb's.
WALKS = {
    "inspect": ("inspect", {"data": EXPORT}, None),
    "train": ("train", {"data": EXPORT, "model": ELM, "trainer": BRIEF, "horizon": "4h"}, None),
    "train on a case": ("train", {"case": "case.yaml", "model": ELM, "horizon": "4h"}, "data"),
    "forecast": ("forecast", {"data": EXPORT, "checkpoints": ["ring/elm.ckpt"]}, None),
    "evaluate": ("evaluate", {"data": EXPORT, "checkpoints": ["ring/elm.ckpt"]}, None),
    "scenarios": ("scenarios", {"data": EXPORT, "checkpoints": ["ring/elm.ckpt"], **DRAWN}, None),
    "new days": ("scenarios", {"checkpoints": ["ring/timevae.ckpt"], "count": 40}, None),
    "dispatch": ("dispatch", SITE, None),
    "live dispatch": ("dispatch", LIVE | {"controller": {"name": "deterministic"}}, None),
    "backtest": ("backtest", GAPPY | {"case": SMALL, "controllers": ["deterministic"]}, None),
    "demo": ("demo", GAPPY | {"case": SMALL, "controller": {"name": "stochastic", "count": 9, "keep": 1}}, None),
    "study": ("study", {"name": "flexibility-assessment", "size": "tiny", "methods": ["ward"], "days": 16}, None),
    "cnn_lstm": training("cnn_lstm", **NETWORK, filters=[4], lstm=[4], members=1, refit=False, optimizer="adamw"),
    "elm": training("elm", hidden=3, samples=100),
    "deterministic": planning("deterministic"),
    "deterministic, live": planning("deterministic", LIVE),
    "mpc": planning("mpc", LIVE | {"checkpoints": ["ring/elm.ckpt"]}, paths=4, window="12h"),
    "stochastic": planning("stochastic", **DRAWN, cvar_weight=0.5),
    "chance": planning("chance", count=40),
    "reserve": planning("reserve", reserve=5),
    "interval": planning("interval", count=40),
    "robust": planning("robust", history_days=8),
    "heuristic": planning("heuristic", iterations=1),
    "ppo": planning("ppo", RING | {"checkpoints": ["ring/ppo.ckpt"]}),
}


#: Keys that are read, and bind nowhere in that walk's small case: a tolerance, a limit, or a permission. The stored
#: forecaster knows no unit that `data.units` could be converted into.
NOT_BINDING = {
    "new days": ["trust"],
    **dict.fromkeys(["forecast", "evaluate", "scenarios"], ("trust", "data.units")),
    **dict.fromkeys(["live dispatch", "backtest", "demo"], ("solver.gap",)),
    "cnn_lstm": ["model.augment"],  # it needs five weeks of training data
    "mpc": ["controller.commitment"],
    "interval": ["controller.endurance"],
    "ppo": ["controller.shield_scenarios", "controller.seed", "controller.transfer"],
}


def numbers(result):
    """Return what a run has found, without its settings, its words and its timings."""
    if isinstance(result, gridahead.Demo):
        return numbers(result.week)
    table, beside = result.rows if isinstance(result, gridahead.Study) else result.table, None
    if isinstance(result, gridahead.Trained):
        beside = result.forecaster.layout, result.metrics
    elif isinstance(result, gridahead.Inspection):
        beside = result.summary
    elif isinstance(result, gridahead.Dispatch):
        schedule = result.schedule
        beside = (
            result.report,
            result.setpoints,
            schedule.status,
            schedule.gap,
            schedule.assurance and schedule.assurance.figures,
        )
    return table.to_csv(float_format="%.6g"), repr(beside)


@pytest.mark.slow
@pytest.mark.parametrize("walk", WALKS)
def test_each_key_changes_the_result_or_is_refused_or_warned_of(walk, caplog):
    verb, start, group = WALKS[walk]
    function = getattr(gridahead, verb)
    before = numbers(function(**start))
    assert numbers(function(**start)) == before
    ignored = []
    for key in keys_of(verb) if group is None else options_of(group):
        name, _, inner = key.partition(".")
        change = {name: {inner: VALUES[name][inner]} if inner else VALUES[name]}
        arguments = merged(start, change)
        if key in ("model.name", "checkpoints") and verb == "train":  # the keys of one model are not another's
            arguments["model"] = change.get("model", {}) | {"batches_per_epoch": 2}
        caplog.clear()
        try:
            with caplog.at_level(logging.WARNING):
                after = numbers(function(**arguments))
        except gridahead.GridaheadError as error:
            assert "unknown key" not in str(error)
            continue
        is_named = re.search(rf"(^|, ){re.escape(key)}\b.* no effect", "\n".join(caplog.messages), re.MULTILINE)
        assert not (is_named and after != before), f"{key} is warned of, and changes the result"
        ignored += [key] * (after == before and not is_named)
    assert set(ignored) <= set(NOT_BINDING.get(walk, ())), ignored


def test_every_verb_is_walked_and_its_config_has_the_defaults_of_its_function():
    assert {verb for verb, _, group in WALKS.values() if group is None} == set(VERBS)
    for path in bundled_folder("conf").glob("*.yaml"):
        parameters = inspect.signature(getattr(gridahead, path.stem)).parameters
        assert path.stem in VERBS
        for key, value in yaml.safe_load(path.read_text()).items():
            assert key not in parameters or parameters[key].default in (value, inspect.Parameter.empty)


TINY_ELM = "model=elm model.samples=100 model.hidden=3 horizon=4h"
TINY_NETWORK = "trainer.max_epochs=1 model.batches_per_epoch=2"
PLANNED = f"case=case.yaml day={DAY}"
STORED_ELM = "checkpoints=[ring/elm.ckpt] data.path=other.csv"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "keys"),
    [
        (f"train case=case.yaml {TINY_ELM} data.timezone=UTC data.stamps=end data.step=4h data.units.pv=W", "data.timezone data.stamps data.step data.units"),
        (f"train checkpoints=[ring/cnn_lstm.ckpt] data.path=other.csv model=lstm {TINY_NETWORK}", "model.name"),
        (f"train data=rts_wind data.path=other.csv {TINY_ELM} trainer.max_epochs=3", "data trainer.max_epochs"),
        (f"train data.path=other.csv model=timegan model.hidden=8 {TINY_NETWORK} split.every=12h", "split.every"),
        (f"forecast {STORED_ELM} data.targets=[pv] data.kind=pv data.holidays=US seed=1", "seed data.targets data.kind data.holidays"),
        (f"scenarios {STORED_ELM} count=9 data.kind=pv reduction=backward match=true", "data.kind reduction match"),
        (f"backtest {PLANNED} case.step=6h days=1 controller=plan controllers=[a] +variants.a={{name:Mine,controller:rule}} +variants.b={{}}", "controller.name variants.a.name variants.b"),
        (f"dispatch {PLANNED} controller.window=2h controller.keep=3 launcher.threads=2 hydra.sweep.dir=x", "controller.window controller.keep launcher.threads hydra.sweep.dir"),
        (f"dispatch {PLANNED} controller=stochastic controller.keep=2 controller.count=9 seed=1", ""),
        (f"dispatch case=case.yaml now={DAY}T08:00 controller=rule controller.window=2h", ""),
        ("inspect data=rts_wind", ""),
    ],
)  # fmt: skip
def test_the_command_line_names_just_the_keys_that_do_nothing(line, keys, tmp_path, capsys):
    assert run([*line.split(), f"out={tmp_path}"]) == 0
    named = re.findall(r"warning: (.*) ha(?:s|ve) no effect", capsys.readouterr().err)
    assert sorted(key for names in named for key in names.split(", ")) == sorted(keys.split())


def test_a_variant_names_its_controller_as_a_controller_does():
    variants = {"mine": {"name": "rule"}}
    rows = gridahead.backtest(**RING, days=1, controllers=["rule", "mine"], variants=variants).rows
    assert rows.loc["mine", "cost"] == rows.loc["rule", "cost"] != rows.loc["naive", "cost"]


def test_a_days_schedule_under_ppo_is_the_agents():
    agent = gridahead.dispatch(**RING, controller="ppo", checkpoints=["ring/ppo.ckpt"])
    assert agent.summary["shield_share"] < 1
    assert not np.allclose(agent.table["store"], gridahead.dispatch(**RING).table["store"], atol=0.01)


def test_a_key_is_unused_until_a_verb_or_one_that_it_calls_says_otherwise(caplog):
    @tracks_keys
    def inner(days=7, model=None):
        use("model", but={"model.hidden": "it has no such layer"})

    @tracks_keys
    def outer(days=7, seed=0, model=None):
        inner(3, model)

    outer(days=7, seed=1, model={"hidden": 3, "lstm": [4]})
    assert caplog.messages == [
        "seed has no effect: nothing in this run reads it",
        "model.hidden has no effect: it has no such layer",
    ]
