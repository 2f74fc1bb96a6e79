"""Forecast and schedule a site, microgrid or feeder, and see what the forecast was worth.

The names in `__all__` are the whole public interface: the verbs, the classes that they return, and their errors.
"""

from typing import TYPE_CHECKING, Any

from gridahead.inputs.shadowing import import_unhidden

if TYPE_CHECKING:
    from gridahead.inputs.checkpoints import load_model
    from gridahead.results.backtest import Backtest
    from gridahead.results.dispatch import Dispatch
    from gridahead.results.evaluation import Evaluation
    from gridahead.results.forecasts import Forecasts
    from gridahead.results.inspection import Inspection
    from gridahead.results.scenarios import Drawn
    from gridahead.results.trained_agent import TrainedAgent
    from gridahead.results.trained_compensator import TrainedCompensator
    from gridahead.results.trained_forecaster import Trained
    from gridahead.results.trained_generator import TrainedGenerator
    from gridahead.results.trained_regulator import TrainedRegulator
    from gridahead.studies import Study, study
    from gridahead.verbs.backtest import backtest
    from gridahead.verbs.demo import Demo, demo
    from gridahead.verbs.dispatch import dispatch
    from gridahead.verbs.environment import environment
    from gridahead.verbs.evaluate import evaluate
    from gridahead.verbs.forecast import forecast
    from gridahead.verbs.inspect import inspect
    from gridahead.verbs.policy import policy
    from gridahead.verbs.scenarios import scenarios
    from gridahead.verbs.simulate import simulate
    from gridahead.verbs.train import train
    from gridcore.cases.case import Case
    from gridcore.cases.loader import load_case
    from gridcore.errors import (
        CaseError,
        CheckpointError,
        DataError,
        GridaheadError,
        InfeasibleError,
        SettingsError,
        SolverError,
        StateError,
    )

__all__ = [
    "Backtest",
    "Case",
    "CaseError",
    "CheckpointError",
    "DataError",
    "Demo",
    "Dispatch",
    "Drawn",
    "Evaluation",
    "Forecasts",
    "GridaheadError",
    "InfeasibleError",
    "Inspection",
    "SettingsError",
    "SolverError",
    "StateError",
    "Study",
    "Trained",
    "TrainedAgent",
    "TrainedCompensator",
    "TrainedGenerator",
    "TrainedRegulator",
    "backtest",
    "demo",
    "dispatch",
    "environment",
    "evaluate",
    "forecast",
    "inspect",
    "load_case",
    "load_model",
    "policy",
    "scenarios",
    "simulate",
    "study",
    "train",
]

#: The module that defines each public name.
_HOMES = {
    "Backtest": "gridahead.results.backtest",
    "Case": "gridcore.cases.case",
    "CaseError": "gridcore.errors",
    "CheckpointError": "gridcore.errors",
    "DataError": "gridcore.errors",
    "Demo": "gridahead.verbs.demo",
    "Dispatch": "gridahead.results.dispatch",
    "Drawn": "gridahead.results.scenarios",
    "Evaluation": "gridahead.results.evaluation",
    "Forecasts": "gridahead.results.forecasts",
    "GridaheadError": "gridcore.errors",
    "InfeasibleError": "gridcore.errors",
    "Inspection": "gridahead.results.inspection",
    "SettingsError": "gridcore.errors",
    "SolverError": "gridcore.errors",
    "StateError": "gridcore.errors",
    "Study": "gridahead.studies",
    "Trained": "gridahead.results.trained_forecaster",
    "TrainedAgent": "gridahead.results.trained_agent",
    "TrainedCompensator": "gridahead.results.trained_compensator",
    "TrainedGenerator": "gridahead.results.trained_generator",
    "TrainedRegulator": "gridahead.results.trained_regulator",
    "backtest": "gridahead.verbs.backtest",
    "demo": "gridahead.verbs.demo",
    "dispatch": "gridahead.verbs.dispatch",
    "environment": "gridahead.verbs.environment",
    "evaluate": "gridahead.verbs.evaluate",
    "forecast": "gridahead.verbs.forecast",
    "inspect": "gridahead.verbs.inspect",
    "load_case": "gridcore.cases.loader",
    "load_model": "gridahead.inputs.checkpoints",
    "policy": "gridahead.verbs.policy",
    "scenarios": "gridahead.verbs.scenarios",
    "simulate": "gridahead.verbs.simulate",
    "study": "gridahead.studies",
    "train": "gridahead.verbs.train",
}


def __getattr__(name: str) -> Any:
    # Importing on first use keeps `gridahead --help` fast, and torch out of jobs that do not need it.
    if name not in _HOMES:
        raise AttributeError(f"module 'gridahead' has no attribute {name!r}")
    return getattr(import_unhidden(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
