"""Forecast and schedule a site, microgrid or feeder, and see what the forecast was worth."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridahead.inputs.checkpoints import load_model
    from gridahead.studies import study
    from gridahead.verbs.backtest import backtest
    from gridahead.verbs.dispatch import dispatch
    from gridahead.verbs.environment import environment
    from gridahead.verbs.forecast import forecast
    from gridahead.verbs.inspect import inspect
    from gridahead.verbs.scenarios import scenarios
    from gridahead.verbs.simulate import simulate
    from gridahead.verbs.train import train
    from gridcore.cases.loader import load_case
    from gridcore.errors import GridaheadError

__all__ = [
    "GridaheadError",
    "backtest",
    "dispatch",
    "environment",
    "forecast",
    "inspect",
    "load_case",
    "load_model",
    "scenarios",
    "simulate",
    "study",
    "train",
]

_HOMES = {
    "GridaheadError": "gridcore.errors",
    "backtest": "gridahead.verbs.backtest",
    "dispatch": "gridahead.verbs.dispatch",
    "environment": "gridahead.verbs.environment",
    "forecast": "gridahead.verbs.forecast",
    "inspect": "gridahead.verbs.inspect",
    "load_case": "gridcore.cases.loader",
    "load_model": "gridahead.inputs.checkpoints",
    "scenarios": "gridahead.verbs.scenarios",
    "simulate": "gridahead.verbs.simulate",
    "study": "gridahead.studies",
    "train": "gridahead.verbs.train",
}


def __getattr__(name: str) -> Any:
    # Importing on first use keeps `gridahead --help` fast, and torch out of jobs that do not need it.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'gridahead' has no attribute {name!r}")
