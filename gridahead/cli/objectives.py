"""The figures of a finished job, of which `objective` names those that a search minimises or maximises."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from gridcore.errors import SettingsError, suggestion

#: The first of these that a job has is its objective by default. Models are chosen on validation data.
_DEFAULTS = ("cost", "validation.model.pinball", "validation_loss", "pinball", "wasserstein")
#: More is better of a figure with one of these names in its key, unless a search states its direction.
_GAINS = {"saving", "annual_saving", "npv", "score", "skill", "renewable_use", "regret_avoided"}


def summary_in(out: Path, verb: str) -> dict[str, Any]:
    """Return the content of a job's `metrics.json` or `summary.json`. `forecast` writes neither."""
    if verb == "forecast":
        return {}
    return dict(json.loads((out / ("metrics.json" if verb == "train" else "summary.json")).read_text(encoding="utf-8")))


def figures_in(out: Path, verb: str) -> dict[str, float]:
    """Return the numbers of a job's `metrics.json` or `summary.json` by their dotted keys, like `rows.mpc.cost`."""
    content = summary_in(out, verb)
    if verb == "evaluate":
        del content["tests"]  # a run has several, so its name is no key to one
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


def is_gain(figure: str) -> bool:
    """Return whether more of a figure is better."""
    return bool(_GAINS.intersection(figure.split(".")))


def main_figures(figures: Mapping[str, float], verb: str) -> dict[str, float]:
    """Return the figures that have a column in `sweep.csv`, whatever the objective."""
    is_forecaster = "test.model.pinball" in figures

    def is_main(first: str, *rest: str) -> bool:
        if first in ("rows", "totals"):  # each study has figures of its own
            return verb == "study" or rest[-1] in ("cost", "saving", "score", "pinball", "mae")
        if first == "test" and not is_forecaster:
            return True
        if first == "columns":
            return rest[-1] in ("missing", "outliers")
        return not rest or (first in ("validation", "test") and rest[0] in ("model", "agent"))

    return {name: figure for name, figure in figures.items() if is_main(*name.split("."))}


def _numbers(value: Any, place: str) -> Iterator[tuple[str, float]]:
    if isinstance(value, list):
        value = {row["run"]: row for row in value if isinstance(row, Mapping) and "run" in row}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _numbers(item, f"{place}.{key}" if place else str(key))
    elif isinstance(value, int | float) and not isinstance(value, bool):
        yield place, value
