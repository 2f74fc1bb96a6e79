"""The models and forecasts that a backtest's runs work from: the backtest's own, and those that variants bring."""

import datetime as dt
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from forecasting.probabilistic.quantiles import Levels
from gridahead.inputs.checkpoints import Loaded, Models, Trust, as_list, load_checkpoints, match_models
from gridahead.inputs.forecasts import open_forecast, split_forecast
from gridahead.operation.controllers import Run, choose_basis
from gridahead.operation.custom import MODEL_KEYS
from gridahead.point_in_time.timeline import Timeline
from gridcore.base.clock import DAY, duration_text
from gridcore.base.settings import ColumnNames, Duration, Seed, Settings, validated
from gridcore.cases.case import Case
from gridcore.errors import GridaheadError, SettingsError
from gridcore.uncertainty.outside import OutsideForecast
from gridcore.uncertainty.scenario_file import ScenarioFile

if TYPE_CHECKING:
    from forecasting.pipeline.forecaster import Forecaster


class TrainSettings(Settings):
    """The `train.*` keys of a backtest, which mean what they do for the verb `train`."""

    model: str | Mapping[str, Any] | None = None
    trainer: Mapping[str, Any] = {}
    data: Mapping[str, Any] = {}
    targets: ColumnNames = ()
    known: ColumnNames = ()
    kind: str | None = None
    horizon: Duration | None = None
    quantiles: Levels | None = None
    checkpoints: Any = ()
    seed: Seed = 0


class _Interval(Settings):
    retrain: Duration


@dataclass(frozen=True)
class Retraining:
    """How a walk-forward backtest trains its forecaster, and how often."""

    every_days: int
    train: TrainSettings
    #: What precedes its keys in messages, like "variants.elm.".
    place: str = field(default="", compare=False)

    def times(self, timeline: Timeline) -> list[pd.Timestamp]:
        """Return when it trains: as the plan for the first operated day of each interval falls due."""
        first_days: dict[int, dt.date] = {}
        for day in timeline.days:
            first_days.setdefault((day - timeline.days[0]).days // self.every_days, day)
        return [timeline.times[timeline.row(timeline.case.planning_time(day))] for day in first_days.values()]


@dataclass(frozen=True, eq=False)
class ModelSet:
    """The checkpoints, outside forecasts and scenarios that some runs work from."""

    models: Models = field(default_factory=Models)
    scenarios: ScenarioFile | None = None
    retraining: Retraining | None = None
    #: It is equal for sets that give the same forecasts, because they differ only in their agents.
    forecast_key: Hashable = None
    #: The first variant that asked for it. The backtest's own set has no name.
    name: str = ""
    #: The forecasters of the `retraining`, by the time at which each was trained.
    retrained: Mapping[pd.Timestamp, "Forecaster"] = field(default_factory=dict)

    @property
    def has_forecasts(self) -> bool:
        return bool(self.models.has_forecasts or self.scenarios or self.retraining)

    def over_time(self) -> dict[pd.Timestamp, Models]:
        """Return all its models from each retraining on."""
        models = self.models
        return {time: models._replace(forecasters=[*models.forecasters, new]) for time, new in self.retrained.items()}

    @property
    def first_models(self) -> Models:
        """Its models on the first day."""
        return next(iter(self.over_time().values()), self.models)

    def days_in_sample(self, timeline: Timeline) -> list[dt.date]:
        """Return the timeline's days that a model which plans them was fitted on, or after."""
        case, in_use, days = timeline.case, self.over_time(), []
        for day in timeline.days:
            earlier = [models for time, models in in_use.items() if time <= case.planning_time(day)]
            days += (earlier[-1] if earlier else self.models).days_in_sample([day], case.timezone)
        return days


def without_model_keys(variants: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Return the variants with only the keys of their controllers."""
    return {name: {key: keys[key] for key in keys if key not in MODEL_KEYS} for name, keys in variants.items()}


class ModelSets:
    """Opens the models of a backtest and of its variants, each file once.

    `keys` are the backtest's own `MODEL_KEYS`, which make set 0. `seed` is for retraining that states none.
    """

    def __init__(
        self, case: Case, keys: Mapping[str, Any], scenarios: ScenarioFile | None, trust: Trust, seed: int
    ) -> None:
        self._case, self._keys, self._scenarios, self._trust, self._seed = case, keys, scenarios, trust, seed
        self._loaded: dict[Hashable, Loaded] = {}
        self._outside: dict[Hashable, OutsideForecast | None] = {}
        self._retrainings: list[Retraining] = []
        self._numbers: dict[Hashable, int] = {}
        self.sets: list[ModelSet] = []
        checkpoints, retraining = self._load(keys["checkpoints"]), self._retraining(keys, "")
        self._add(checkpoints, split_forecast(keys["forecast"])[1], retraining, scenarios, "")

    @property
    def has_checkpoints(self) -> bool:
        return bool(self._loaded)

    def assign(self, run: Run, name: str, variant: Mapping[str, Any]) -> Run:
        """Return a variant's run with the set and the basis that the variant's `MODEL_KEYS` ask for."""
        if not (stated := {key: variant[key] for key in MODEL_KEYS if key in variant}):
            return run
        try:
            keys, has_forecasts = self._laid_over(stated)
            word, table = split_forecast(keys["forecast"])
            if "forecast" in stated or has_forecasts:
                run = replace(run, basis="perfect" if run.controller.name == "optimum" else choose_basis(word, False))
            retraining = None if word else self._retraining(keys, f"variants.{name}.")
            scenarios = None if has_forecasts else self._scenarios
            number = self._add(self._load(keys["checkpoints"]), table, retraining, scenarios, name)
            return replace(run, model_set=number)
        except GridaheadError as error:
            raise type(error)(f"variants.{name}: {error}") from None

    def _laid_over(self, stated: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
        """Return a variant's `MODEL_KEYS` over the backtest's, and whether it has a source of forecasts of its own.

        The backtest's sources give way wherever they would hide the variant's forecasters.
        """
        shared = dict(self._keys)
        checkpoints = self._load(stated.get("checkpoints", shared["checkpoints"]))
        others = [item for item in checkpoints if item.model.kind != "forecaster"]
        has_forecasters = "checkpoints" in stated and len(others) < len(checkpoints)
        has_no_models = "checkpoints" in stated and not checkpoints
        retrains = bool(stated.get("retrain", stated.get("train")))
        word, table = split_forecast(stated.get("forecast"))
        if word and (has_forecasters or retrains):
            raise SettingsError(f"forecast={word} would leave its forecasters unused; give one or the other")
        if retrains:
            shared |= {"checkpoints": others, "forecast": None}
        elif has_forecasters or has_no_models:
            shared |= {"retrain": None, "forecast": None}
        keys = {**shared, **stated, "train": _merged(_mapping(shared["train"]), _mapping(stated.get("train")))}
        if stated.get("train") and not keys["retrain"]:
            raise SettingsError("train needs retrain, like retrain=28d")
        return keys, has_forecasters or has_no_models or retrains or table is not None

    def _load(self, checkpoints: Any) -> list[Loaded]:
        items = as_list(checkpoints)
        for item in items:
            if _identity(item) not in self._loaded:
                self._loaded[_identity(item)] = load_checkpoints([item], self._trust)[0]
        return [self._loaded[_identity(item)] for item in items]

    def _retraining(self, keys: Mapping[str, Any], place: str) -> Retraining | None:
        if keys["retrain"] is None or keys["retrain"] is False:
            return None
        every = validated(_Interval, {"retrain": keys["retrain"]}).retrain
        if every < DAY or every % DAY:
            raise SettingsError(f"retrain: must be whole days, like 28d, not {duration_text(every)}")
        train = {"seed": self._seed, **_mapping(keys["train"])}
        if "split" in train:
            raise SettingsError("train.split has no part: each training takes all that is known by then")
        retraining = Retraining(every // DAY, validated(TrainSettings, train, "train"), place)
        if retraining not in self._retrainings:
            self._retrainings.append(retraining)
        return retraining

    def _add(
        self,
        checkpoints: list[Loaded],
        forecast: Any,
        retraining: Retraining | None,
        scenarios: ScenarioFile | None,
        name: str,
    ) -> int:
        """Return the number of the set with these parts, which is opened unless it is there already."""
        forecast_key = (
            tuple(id(item.model) for item in checkpoints if item.model.kind != "agent"),
            _identity(forecast),
            retraining and self._retrainings.index(retraining),
            scenarios is None,
        )
        key = forecast_key, tuple(id(item.model) for item in checkpoints if item.model.kind == "agent")
        if key not in self._numbers:
            if (source := _identity(forecast)) not in self._outside:
                self._outside[source] = open_forecast(forecast, self._case)
            models = match_models(self._case, checkpoints, self._trust, self._outside[source], strict_agent=False)
            self._numbers[key] = len(self.sets)
            self.sets.append(ModelSet(models, scenarios, retraining, forecast_key, name))
        return self._numbers[key]


def _identity(item: Any) -> Hashable:
    """Return what is equal for two names of one file, and for one object that is given twice."""
    return Path(item).expanduser().resolve() if isinstance(item, str | Path) else id(item)


def _mapping(keys: Any) -> Mapping[str, Any]:
    if not isinstance(keys, Mapping | None):
        raise SettingsError("train holds keys of its own; set them like train.horizon=24h")
    return keys or {}


def _merged(shared: Mapping[str, Any], stated: Mapping[str, Any]) -> dict[str, Any]:
    """Return a variant's `train` keys over the backtest's. Its `model` replaces the backtest's whole."""
    groups = {
        key: {**shared[key], **stated[key]}
        for key in ("trainer", "data")
        if isinstance(shared.get(key), Mapping) and isinstance(stated.get(key), Mapping)
    }
    return {**shared, **stated, **groups}
