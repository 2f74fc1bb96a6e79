"""The figures of a finished job, of which `objective` names those that a search minimises or maximises."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from gridcore.errors import SettingsError, suggestion

#: The first of these that a job has is its objective by default. Models are chosen on validation data.
_DEFAULTS = ("cost", "validation.model.pinball", "validation_loss")


def figures_in(out: Path, verb: str) -> dict[str, float]:
    """Return the numbers of a job's `metrics.json` or `summary.json` by their dotted keys, like `rows.mpc.cost`."""
    if verb == "forecast":
        return {}
    content = json.loads((out / ("metrics.json" if verb == "train" else "summary.json")).read_text(encoding="utf-8"))
    if losses := [loss for loss in content.get("validation_loss") or () if loss is not None]:
        content["validation_loss"] = min(losses)
    return dict(_numbers(content, ""))


def objectives_of(figures: Mapping[str, float], names: str | Sequence[str] | None) -> dict[str, float]:
    """Return the figures that `objective` names. Without it that is the default one, if the job has any."""
    if not names:
        return next(({name: figures[name]} for name in _DEFAULTS if name in figures), {})
    names = [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in figures]:
        raise SettingsError(f'objective: the job has no figure "{unknown[0]}"; {suggestion(unknown[0], figures)}')
    return {name: figures[name] for name in names}


def _numbers(value: Any, place: str) -> Iterator[tuple[str, float]]:
    if isinstance(value, list):
        value = {row["run"]: row for row in value if isinstance(row, Mapping) and "run" in row}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _numbers(item, f"{place}.{key}" if place else str(key))
    elif isinstance(value, int | float) and not isinstance(value, bool):
        yield place, value
