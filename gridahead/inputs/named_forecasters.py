"""The forecasters that `evaluate` compares: their names, and what they must have in common."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from forecasting.probabilistic.comparison import BASELINES
from gridahead.inputs.checkpoints import Checkpoints, Loaded, Trust, as_list, load_checkpoints, require_kinds
from gridcore.base.clock import duration_text
from gridcore.errors import CheckpointError, SettingsError, listing, suggestion

if TYPE_CHECKING:
    from forecasting.pipeline.forecaster import Forecaster


def named_forecasters(checkpoints: Checkpoints, trust: Trust = ()) -> dict[str, "Forecaster"]:
    """Return forecasters of one step by name. A mapping states the names, and those of a list go by their files."""
    items = list(checkpoints.values()) if isinstance(checkpoints, Mapping) else as_list(checkpoints)
    if not items:
        raise SettingsError("checkpoints is required, like checkpoints=[runs/a,runs/b]")
    loaded = require_kinds(load_checkpoints(items, trust), "forecaster")
    names = [str(name) for name in checkpoints] if isinstance(checkpoints, Mapping) else _names(items, loaded)
    for name in names:
        if name in BASELINES:
            raise SettingsError(f'checkpoints: "{name}" is the name of a baseline; choose another')
        if not name.strip() or names.count(name) > 1:
            raise SettingsError(f'checkpoints: each model needs a name of its own, and "{name}" is none')
    models = {name: item.model for name, item in zip(names, loaded, strict=True)}
    if len(steps := {model.layout.step: name for name, model in models.items()}) > 1:
        found = ", ".join(f'"{name}" has {duration_text(step)}' for step, name in steps.items())
        raise CheckpointError(
            f"quantiles of different steps cannot be compared: {found}; "
            f"train them all with data.step={duration_text(max(steps))}"
        )
    return models


def shared_series(models: Mapping[str, "Forecaster"], targets: Sequence[str]) -> tuple[str, ...]:
    """Return the series to score: `targets`, or else those that all the models forecast."""
    offered = {name: model.layout.target_names for name, model in models.items()}
    for name, columns in offered.items():
        if missing := [target for target in targets if target not in columns]:
            raise CheckpointError(f'model "{name}" does not forecast "{missing[0]}"; {suggestion(missing[0], columns)}')
    candidates = dict.fromkeys(targets or next(iter(offered.values())))
    if not (series := tuple(column for column in candidates if all(column in other for other in offered.values()))):
        found = "; ".join(f'"{name}" forecasts {listing(columns, 3)}' for name, columns in offered.items())
        raise CheckpointError(f"the models share no series: {found}. Evaluate those of one series together")
    return series


def _names(items: Sequence[Any], loaded: Sequence[Loaded]) -> list[str]:
    """Return the shortest names that tell checkpoints apart: a file's or a folder's, the path, or a number too."""
    short, long = [], []
    for item, (_, model) in zip(items, loaded, strict=True):
        if isinstance(item, str | Path):
            path = Path(item).parent if Path(item).name == "model.ckpt" else Path(item)
            name = path.name.removesuffix(".ckpt") or model.settings.name
            short.append(str(path) if name.isdigit() else name)  # a sweep's job is no name by its number alone
            long.append(str(path))
        else:
            short.append(model.settings.name)
            long.append(model.settings.name)
    for names in (short, long):
        if len({*names, *BASELINES}) == len(names) + len(BASELINES):
            return names
    return [f"{name} {number}" for number, name in enumerate(short, start=1)]
