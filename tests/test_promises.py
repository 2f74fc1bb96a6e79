"""What programs and stored files rely on. A change that fails here breaks them."""

import ast
import inspect
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import gridahead
from gridcore import errors
from gridcore.errors import CaseError, CheckpointError, StateError
from tests import interface
from tests.helpers import STORED_MODELS, stored_results

STORED = Path(__file__).parent / "stored"


def test_no_public_name_key_or_attribute_is_removed_or_changed():
    assert interface.broken(json.loads(interface.PINNED.read_text()), interface.describe()) == []


@pytest.mark.parametrize(
    ("function", "is_kept"),
    [
        (lambda case, day=None, *, seed=0: None, True),
        (lambda case, day=None, days=7, *, seed=0, screen=None: None, True),
        (lambda case, day=None, seed=0, **more: None, True),
        (lambda case, day=None: None, False),
        (lambda case, day=None, *, seed=1: None, False),
        (lambda case, date=None, *, seed=0: None, False),
        (lambda case, *, day=None, seed=0: None, False),
        (lambda case, days=7, day=None, *, seed=0: None, False),
        (lambda case, day=None, *, solver, seed=0: None, False),
    ],
)
def test_a_function_may_only_gain_optional_arguments(function, is_kept):
    pinned = {"verb": ["case", "day=None", "*, seed=0"]}
    assert (not interface.broken_members(pinned, {"verb": interface.parameters(function)})) == is_kept


def test_names_and_optional_keys_may_be_added_but_none_removed():
    assert not interface.broken_members({"cost": "value"}, {"cost": "value", "gap": "value"})
    assert interface.broken_members({"cost": "value"}, {"costs": "value"}) == ["cost is gone"]
    assert interface.broken_members({"cost": "value"}, {"cost": ["self"]})
    assert not interface.broken_keys(["capacity!", "bus"], ["capacity", "bus", "wear", "wear.cost!"])
    assert interface.broken_keys(["capacity!", "bus"], ["capacity!"]) == ["bus is gone"]
    assert interface.broken_keys(["bus"], ["bus!"]) == ["bus has become required"]
    assert interface.broken_keys(["bus"], ["bus", "size!"]) == ["size has become required"]


def python(*arguments, folder):
    """Run Python in a folder of its own, on the packages that are under test."""
    environment = os.environ | {"PYTHONPATH": str(Path(gridahead.__file__).parents[1])}
    return subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)


def test_the_public_names_are_listed_without_importing_them(tmp_path):
    code = "import sys, gridahead; print(*dir(gridahead)); gridahead.InfeasibleError; print(*sys.modules)"
    names, modules = (set(line.split()) for line in python("-c", code, folder=tmp_path).stdout.splitlines())
    assert {name for name in names if not name.startswith("__")} == set(gridahead.__all__)
    assert not modules & {"numpy", "pandas", "torch"}


def test_every_error_is_exported_and_editors_see_every_public_name():
    for name, error in inspect.getmembers(errors, inspect.isclass):
        if issubclass(error, errors.GridaheadError):
            assert getattr(gridahead, name) is error
    (for_editors,) = (node for node in ast.parse(inspect.getsource(gridahead)).body if isinstance(node, ast.If))
    imported = {alias.name: line.module for line in for_editors.body for alias in line.names}
    assert imported == {name: getattr(gridahead, name).__module__ for name in gridahead.__all__}


@pytest.mark.slow
@pytest.mark.parametrize("package", ["forecasting", "optimization", "gridcore"])
def test_a_script_that_hides_a_package_is_told_to_rename_itself(tmp_path, package):
    (tmp_path / f"{package}.py").write_text("print('run')\nimport gridahead\ngridahead.dispatch\n")
    done = python(f"{package}.py", folder=tmp_path)
    assert done.stdout == "run\n"
    assert done.stderr.splitlines()[-1] == (
        f'ImportError: ./{package}.py hides gridahead\'s package "{package}"; rename your file.'
    )


@pytest.mark.slow
def test_a_hidden_package_fails_only_what_needs_it(tmp_path):
    (tmp_path / "rl").mkdir()
    (tmp_path / "rl" / "__init__.py").write_text("mine = True\n")
    (tmp_path / "forecasting").mkdir()  # a folder without __init__.py hides nothing
    code = (
        "import sys, rl, gridahead; gridahead.dispatch; print(sys.modules['rl'] is rl);"
        f"gridahead.load_model({str(STORED / 'format1' / 'ppo.ckpt')!r})"
    )
    done = python("-c", code, folder=tmp_path)
    assert done.stdout == "True\n"
    assert done.stderr.splitlines()[-1] == 'ImportError: ./rl hides gridahead\'s package "rl"; rename your folder.'


def test_a_result_keeps_its_page_when_it_is_pickled():
    result = gridahead.dispatch(STORED / "format1" / "case.yaml", day="2025-02-08", forecast="perfect")
    assert isinstance(result, gridahead.Dispatch)
    assert pickle.loads(pickle.dumps(result)).files()["report.html"] == result.files()["report.html"]


@pytest.mark.parametrize("folder", sorted(STORED.glob("format*")), ids=lambda path: path.name)
@pytest.mark.parametrize("name", [*STORED_MODELS, "case", "state"])
def test_what_was_stored_gives_the_same_results(folder, name):
    expected = json.loads((folder / "results.json").read_text())[name]
    assert len(set(expected)) > 1
    assert stored_results(folder, name) == pytest.approx(expected, rel=2e-3, abs=1e-4)


def test_a_newer_format_is_refused(tmp_path):
    folder, newer = STORED / "format1", "newer than this version reads.*upgrade gridahead"
    torch.save(torch.load(folder / "elm.ckpt", weights_only=True) | {"format": 999}, tmp_path / "model.ckpt")
    (tmp_path / "state.json").write_text(json.dumps({"format": 999}))
    with pytest.raises(CheckpointError, match=newer):
        gridahead.load_model(tmp_path / "model.ckpt")
    with pytest.raises(CaseError, match=newer):
        gridahead.load_case({"format": 999, "a new key": 1})
    with pytest.raises(StateError, match=newer):
        gridahead.dispatch(folder / "case.yaml", state=tmp_path / "state.json")
