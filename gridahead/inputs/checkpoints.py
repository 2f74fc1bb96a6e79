"""Loading trained models, and checking that they fit a case's columns."""

import datetime as dt
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from gridahead.inputs.forecasts import ForecastLike, open_forecast
from gridahead.inputs.keys import use
from gridahead.inputs.shadowing import import_unhidden
from gridcore.base.clock import duration_text, midnight
from gridcore.cases.case import Case
from gridcore.errors import CaseError, CheckpointError, SettingsError, listing
from gridcore.io.checkpoint import damaged, read_checkpoint
from gridcore.uncertainty.outside import OutsideForecast

if TYPE_CHECKING:
    from forecasting.delay.compensator import Compensator
    from forecasting.generators.generator import DayGenerator
    from forecasting.pipeline.forecaster import Forecaster
    from rl.agents.agent import Agent

#: Paths of checkpoints, results of `train` or models from `load_model`, one or several.
Checkpoints = Any
#: The classes of users' own networks that checkpoints may import and run, or their names, like "my_networks.Small".
Trust = Sequence[str | type] | str | type
#: For messages, by the kind of model: what it is called, and what takes it.
_USED_BY = {
    "generator": ("a generator", "the verb scenarios"),
    "agent": ("an agent", "controller=ppo"),
    "compensator": ("a compensator", "a case with a measurement_delay"),
    "frequency controller": ("a frequency controller", "gridahead.simulate"),
}
#: The module and class of each kind of model. A module is imported only when a checkpoint needs it.
_CLASSES = {
    "forecaster": ("forecasting.pipeline.forecaster", "Forecaster"),
    "generator": ("forecasting.generators.generator", "DayGenerator"),
    "compensator": ("forecasting.delay.compensator", "Compensator"),
    "agent": ("rl.agents.agent", "Agent"),
    "frequency controller": ("rl.frequency.regulator", "Regulator"),
}

log = logging.getLogger("gridahead")


def as_list(checkpoints: Checkpoints) -> list[Any]:
    """Return one checkpoint, several or none as a list."""
    # A named tuple, such as `Loaded`, is one checkpoint and not several.
    if isinstance(checkpoints, list) or type(checkpoints) is tuple:
        return list(checkpoints)
    return [checkpoints] if checkpoints else []


class Loaded(NamedTuple):
    """A model from a checkpoint, with a name for it."""

    #: What messages call it: its path, or its place in the list.
    name: str
    #: Its `kind` is a key of `_CLASSES`.
    model: Any


class Models(NamedTuple):
    """The trained models that a job was given, by kind, and any forecast that was made elsewhere."""

    forecasters: Sequence["Forecaster"] = ()
    generators: Sequence["DayGenerator"] = ()
    compensators: Sequence["Compensator"] = ()
    agent: "Agent | None" = None
    #: Where it has values, it comes before the forecasters.
    outside: OutsideForecast | None = None

    @property
    def has_forecasts(self) -> bool:
        """Whether anything here forecasts a series: a forecaster, a generator or a forecast from elsewhere."""
        return bool(self.forecasters or self.generators or self.outside)

    def days_in_sample(self, days: Sequence[dt.date], zone: str) -> list[dt.date]:
        """Return those of the days that begin before the end of some model's training or validation data."""
        ends = [forecaster.fitted[1] for forecaster in self.forecasters]
        ends += [generator.fitted[1] for generator in self.generators]
        ends += [self.agent.fitted[1]] if self.agent else []
        ends += [compensator.fitted[1] for compensator in self.compensators if compensator.fitted]
        return [day for day in days if any(midnight(day, zone) < end for end in ends)]


def _trusted(trust: Trust) -> list[str | type]:
    classes = as_list(trust)
    if not all(isinstance(item, str | type) for item in classes):
        raise SettingsError(f"trust: must name classes, like trust=[package.Class], not {trust!r}")
    return classes


def use_trust(checkpoints: Checkpoints) -> None:
    """Count the running verb's key `trust` as used, if it has checkpoints to open."""
    use("trust", but={"trust": "" if checkpoints else "there are no checkpoints to open"})


def load_checkpoints(checkpoints: Checkpoints, trust: Trust = ()) -> list[Loaded]:
    """Return the model of each checkpoint, which is a path, a result of `train` or a model from `load_model`."""
    loaded, trust = [], _trusted(trust)
    for number, item in enumerate(as_list(checkpoints), start=1):
        if isinstance(item, str | Path):
            loaded.append(Loaded(str(item), load_model(item, trust=trust)))
        elif _is_model(item):
            loaded.append(Loaded(f"number {number}", item))
        elif hasattr(item, "model"):
            loaded.append(Loaded(getattr(item, "name", f"number {number}"), item.model))
        else:
            raise CheckpointError(f"checkpoints are paths or results of train or load_model, not {type(item).__name__}")
    return loaded


def _is_model(item: Any) -> bool:
    """Return whether something is what `load_model` returns, without importing the classes to compare with."""
    return any((kind.__module__, kind.__name__) in _CLASSES.values() for kind in type(item).__mro__)


def load_model(path: str | Path, *, trust: Trust = ()) -> Any:
    """Return the model in a checkpoint, or in the folder that `train` wrote.

    A forecaster with a user's own network loads only if `trust` has that class, or its name.
    """
    trust = _trusted(trust)
    file = Path(path).expanduser()
    file = file / "model.ckpt" if file.is_dir() else file
    content = read_checkpoint(file, *_CLASSES)
    module, name = _CLASSES[content["kind"]]
    model_class = getattr(import_unhidden(module), name)
    try:
        if content["kind"] == "forecaster":
            return model_class.from_checkpoint(content, trust)
        return model_class.from_checkpoint(content)
    except CheckpointError as error:
        raise CheckpointError(f"checkpoint {file}: {error}") from None
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError):
        raise damaged(file) from None


def sort_models(loaded: Sequence[Loaded]) -> Models:
    """Group models by their kind. Frequency controllers, and any agent after the first, are left out."""
    by_kind: dict[str, list[Any]] = {kind: [] for kind in _CLASSES}
    for _, model in loaded:
        by_kind[model.kind].append(model)
    return Models(
        forecasters=by_kind["forecaster"],
        generators=by_kind["generator"],
        compensators=by_kind["compensator"],
        agent=next(iter(by_kind["agent"]), None),
    )


def require_kinds(loaded: Sequence[Loaded], *kinds: str) -> Sequence[Loaded]:
    """Return the models, or raise a `CheckpointError` that asks for the first kind if one is of none of `kinds`."""
    for name, model in loaded:
        if model.kind not in kinds:
            held, user = _USED_BY[model.kind]
            raise CheckpointError(f"checkpoint {name} holds {held}, and a {kinds[0]} is needed here; {user} takes it")
    return loaded


def load_forecasters(checkpoints: Checkpoints, trust: Trust = ()) -> Sequence["Forecaster"]:
    """Return the models of checkpoints that must all be forecasters."""
    return sort_models(require_kinds(load_checkpoints(checkpoints, trust), "forecaster")).forecasters


def match_models(
    case: Case,
    checkpoints: Checkpoints,
    trust: Trust = (),
    forecast: ForecastLike | OutsideForecast | None = None,
    *,
    strict_agent: bool = True,
) -> Models:
    """Load checkpoints for a case, or raise a `CheckpointError` if they do not fit it.

    A model must serve at least one of the case's columns and find its inputs there, and no column may have two models
    of one kind. With `strict_agent`, an agent must have been trained for this case. `forecast` is the tables that
    `split_forecast` returns.
    """
    loaded = load_checkpoints(checkpoints, trust)
    served_by: dict[tuple[str, str], str] = {}
    require_kinds(loaded, "forecaster", "generator", "compensator", "agent")
    if len(agents := [name for name, model in loaded if model.kind == "agent"]) > 1:
        raise CheckpointError(f"checkpoints {listing(agents)} are all agents; give only one")
    for name, model in loaded:
        if model.kind == "agent":
            if strict_agent and (differences := model.differences(case)):
                raise CheckpointError(
                    f'checkpoint {name} is an agent for another case, "{model.case_name}": {differences}. '
                    "Train one for this case"
                )
            continue
        layout = model.layout
        targets = layout.columns if model.kind == "compensator" else layout.target_names
        if not (served := [column for column in case.columns if column in targets]):
            verb = "compensates" if model.kind == "compensator" else "forecasts"
            raise CheckpointError(
                f"checkpoint {name} {verb} {listing(targets, 5) or 'simulated frequencies'}, and the case uses none of "
                f"them: its columns are {listing(case.columns) or 'none'}"
            )
        for column in served:
            if other := served_by.get((model.kind, column)):
                raise CheckpointError(f'"{column}" has two {model.kind}s, {other} and {name}; give only one')
            served_by[model.kind, column] = name
        if model.kind == "compensator":
            continue
        for column in (*layout.target_names, *layout.known_names):
            try:
                case.table_of(column)
            except CaseError as error:
                raise CheckpointError(f"checkpoint {name} takes its inputs from the case, but {error}") from None
        if measured := [column for column in layout.known_names if column in case.uncertain]:
            raise CheckpointError(
                f"checkpoint {name} needs {listing(measured)} ahead of time, but in this case that is a reading; "
                "train without it, or list it under the series' known key if it really is available ahead"
            )
    return sort_models(loaded)._replace(outside=open_forecast(forecast, case))


def compensator_warnings(models: Models, case: Case) -> dict[str, str]:
    """Log which delay compensators the case leaves unused, and return any warning's text, keyed by its flag."""
    forecast_columns = {column for forecaster in models.forecasters for column in forecaster.layout.target_names}
    warnings = {}
    for compensator in models.compensators:
        columns = forecast_columns & set(compensator.layout.columns)
        delay = max((case.delay_of(column) for column in case.columns if column in columns), default=None)
        if not case.measurement_delay:
            log.info("the compensator is left unused, since the case has no measurement_delay")
        elif delay is None:
            log.info("the compensator is left unused, since only a forecaster reads the latest values")
        elif not delay:
            log.info("the compensator is left unused, since its columns arrive at once")
        elif delay > (trained_delay := pd.Timedelta(seconds=compensator.layout.delay_s)):
            warnings["delay_beyond_training"] = (
                f"the measurement_delay of {duration_text(delay)} is beyond the "
                f"{duration_text(trained_delay)} that the compensator was trained for"
            )
    return warnings
