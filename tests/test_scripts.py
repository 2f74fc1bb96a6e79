"""Benchmarks and tools use our internals, and no other test runs them, so a rename could break them unseen."""

import ast
import os
import pkgutil
import runpy
from pathlib import Path
from unittest import mock

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = {"gridahead", "forecasting", "optimization", "rl", "gridcore"}
SCRIPTS = [*sorted(ROOT.glob("benchmarks/*.py")), *sorted(ROOT.glob("tools/*.py"))]


def load(script, monkeypatch):
    """Return a script's global names, without running its `main`."""
    monkeypatch.syspath_prepend(script.parent)  # some import a neighbour
    with mock.patch.dict(os.environ):
        return runpy.run_path(str(script))


def import_our_names(source):
    """Run each import from our packages in some code, including those inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            modules = [node.module]
        elif isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        else:
            continue
        if any(module.split(".")[0] in PACKAGES for module in modules):
            exec(ast.unparse(node), {})


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: f"{script.parent.name}/{script.name}")
def test_a_script_and_all_that_it_takes_from_our_packages_can_be_imported(script, monkeypatch):
    assert callable(load(script, monkeypatch)["main"])
    import_our_names(script.read_text(encoding="utf-8"))


@pytest.mark.parametrize(("script", "constant"), [("accuracy.py", "OURS"), ("reader.py", "_MEASURE")])
def test_the_code_that_benchmarks_give_to_other_processes_finds_its_imports(script, constant, monkeypatch):
    import_our_names(load(ROOT / "benchmarks" / script, monkeypatch)[constant])


@pytest.mark.parametrize(
    "name",
    ["gridahead.verbs.train.train_forecaster", "optimization.solvers.conic._load", "optimization.solvers.conic._run"],
)
def test_the_functions_that_benchmarks_patch_exist(name):
    assert callable(pkgutil.resolve_name(name))
