"""From the keys of `train` to a forecaster's recipe, and the series that it learns from."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from forecasting.models.custom import network_class
from forecasting.models.settings import (
    TUNABLE,
    CnnLstmSettings,
    CustomSettings,
    ModelSettings,
    NetworkSettings,
    model_settings,
)
from forecasting.pipeline.forecaster import Forecaster
from forecasting.pipeline.train import Recipe
from forecasting.probabilistic.quantiles import DECILES
from gridahead.inputs.checkpoints import Checkpoints, load_forecasters
from gridahead.inputs.loading import (
    CaseLike,
    like_training,
    open_case,
    open_table,
    table_of_case,
)
from gridcore.base.clock import HOUR, duration_text
from gridcore.cases.case import Case
from gridcore.errors import SettingsError, suggestion
from gridcore.io.bundled import bundled_folder
from gridcore.io.yaml_file import read_yaml
from gridcore.series import SeriesTable, Source

_TUNING_EPOCHS = 6
#: Fine-tuning's learning rate, as a share of the usual one.
_TUNING_SHARE = 0.3


def forecaster_recipe(
    source: Source,
    case: CaseLike | None,
    keys: Mapping[str, Any],
    *,
    checkpoints: Checkpoints,
    horizon: pd.Timedelta | None,
    levels: tuple[float, ...] | None,
    trainer: Mapping[str, Any],
    seed: int,
) -> tuple[SeriesTable, Source, Recipe]:
    """Return the series to train on, their source, and a recipe with the default split.

    `keys` are from `model_keys`, and `checkpoints` may hold one forecaster to fine-tune.
    """
    if len(loaded := load_forecasters(checkpoints)) > 1:
        raise SettingsError("checkpoints: one forecaster is fine-tuned at a time")
    start = loaded[0] if loaded else None
    chosen = _model(keys, start)
    custom = network_class(keys["_target_"]) if isinstance(chosen, CustomSettings) and not start else None
    if start:
        horizon = start.layout.horizon_steps * start.layout.step if horizon is None else horizon
        source = _as_trained(source, horizon, start)
    table, source, _ = open_series(source, case, start)
    recipe = Recipe(
        horizon=48 * HOUR if horizon is None else horizon,
        model=chosen,
        custom=custom,
        levels=levels or (start.levels if start else DECILES),
        trainer={**({"max_epochs": _TUNING_EPOCHS} if start else {}), **trainer},
        seed=seed,
        start=start,
    )
    return table, source, recipe


def open_series(
    source: Source, case: CaseLike | None, start: Forecaster | None
) -> tuple[SeriesTable, Source, Case | None]:
    """Return the series to train on, their source, and any case. `start` is a forecaster that is fine-tuned."""
    if case is None:
        source = like_training(source, start.source) if start else source
        return open_table(source, start.layout.zone if start else None), source, None
    if source.path or source.frame is not None:
        raise SettingsError("give either data or case, not both")
    plant = open_case(case)
    return *table_of_case(plant, source), plant


def model_keys(model: str | Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the `model.*` keys, laid over those of the preset in `conf/model` that they name."""
    presets = {path.stem: path for path in (bundled_folder("conf") / "model").glob("*.yaml")}
    keys: dict[str, Any] = {"name": model} if isinstance(model, str) else dict(model or {})
    name = keys.get("name", "cnn_lstm")
    if not isinstance(name, str) or name not in presets:
        raise SettingsError(f'model: "{name}" is unknown; {suggestion(name, sorted(presets))}')
    if keys.get("_target_") is None:
        keys.pop("_target_", None)
    elif name != "cnn_lstm":  # the command line always gives the default's name
        raise SettingsError(f"model._target_ is a forecaster of your own, so it cannot be {name} too; leave one out")
    if name == "ensemble" and isinstance(members := keys.get("members"), list | tuple):
        keys["members"] = [_with_preset(member, presets) for member in members]
    preset = read_yaml(presets[name]) if "name" in keys else {}
    return preset | keys | {key: preset[key] for key in preset.keys() & {"name"}}


def _with_preset(member: Any, presets: Mapping[str, Path]) -> Any:
    """Return the keys of an ensemble's member that names a preset. Any other is left for the settings to refuse."""
    name = member.get("name") if isinstance(member, Mapping) else member
    return model_keys(member) if isinstance(name, str) and name in presets else member


def _model(keys: Mapping[str, Any], start: Forecaster | None) -> ModelSettings:
    """Return a forecaster's settings. In fine-tuning they are those of `start`, of which only some may change."""
    if start is None:
        return model_settings(keys)
    if keys.get("name") in ("chronos", "ensemble"):
        trains = "from the pretrained weights" if keys["name"] == "chronos" else "its model.members itself"
        raise SettingsError(f"model={keys['name']} takes no checkpoints; leave them out, since it trains {trains}")
    if not isinstance(start.settings, NetworkSettings):
        raise SettingsError(f"a model of the kind {start.settings.name} cannot be fine-tuned; train it again")
    stored = start.settings.model_dump(mode="json")
    is_custom = isinstance(start.settings, CustomSettings)
    if "_target_" in keys and not is_custom:
        raise SettingsError(f"model._target_ cannot change in fine-tuning; the checkpoint has a {start.settings.name}")
    rate = _TUNING_SHARE * (start.settings if is_custom else CnnLstmSettings()).learning_rate
    tuned = model_settings(stored | {"learning_rate": rate} | {key: keys[key] for key in keys.keys() - {"name"}})
    tunable = TUNABLE.intersection(CustomSettings.training_keys()) if is_custom else TUNABLE
    for key, value in tuned.model_dump(mode="json").items():
        if key not in tunable and value != stored.get(key):
            had = stored.get(key, "no such key")
            raise SettingsError(f"model.{key} cannot change in fine-tuning; the checkpoint has {had}")
    return tuned


def _as_trained(source: Source, horizon: pd.Timedelta | None, start: Forecaster) -> Source:
    """Return the source with the columns of `start`, and refuse other columns or another horizon."""
    layout = start.layout
    if horizon is not None and math.ceil(horizon / layout.step) != layout.horizon_steps:
        trained = duration_text(layout.horizon_steps * layout.step)
        raise SettingsError(f"horizon cannot change in fine-tuning; the checkpoint has {trained}")
    for key, columns in (("targets", layout.target_names), ("known", layout.known_names)):
        if getattr(source, key) and set(getattr(source, key)) != set(columns):
            raise SettingsError(f"data.{key} cannot change in fine-tuning; the checkpoint has {list(columns)}")
    return source.model_copy(update={"targets": layout.target_names, "known": layout.known_names})
