"""From a track record to the days that a robust plan must withstand."""

from dataclasses import dataclass
from itertools import product
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from gridcore.base.arrays import Bools, Floats
from gridcore.base.settings import Count, Name, NonNegative, Settings
from gridcore.cases.case import Case
from gridcore.errors import SettingsError
from gridcore.uncertainty.spread import Bearing, TrackRecord, columns_named
from optimization.robust import polytopes

_MOST_DAYS = 1000
_AXES_BY_COLUMN = 3
_LEAST_HELD_OUT = 2
#: Fewer days than that are enough to measure a coverage.
_MOST_HELD_OUT = 30


class SetSettings(Settings):
    set: Literal["polytope", "box", "budget", "hull"] = "polytope"
    #: 1 holds every past error, and 0 is the forecast alone.
    scale: NonNegative = 1.0
    #: For `set=budget`: how many axes may be at their extremes at once. By default as many as ever were.
    budget: NonNegative | None = None
    #: An axis for each column, for each type of device, or for each of these names or lists of names.
    axes: Literal["auto", "column", "type"] | tuple[Name | tuple[Name, ...], ...] = "auto"
    #: The day is cut into so many parts, each with an error of its own.
    blocks: Annotated[Count, Field(le=24)] = 1
    history_days: Annotated[Count, Field(ge=3, le=730)] = 42


def choose_axes(case: Case, settings: SetSettings, varying: Any) -> dict[str, Bools]:
    """Return the columns of each axis, by its name. `varying` are those that have errors."""
    is_varying = np.array(varying, dtype=bool)
    if not isinstance(settings.axes, str):
        groups = [(each,) if isinstance(each, str) else each for each in settings.axes]
        axes = {" + ".join(names): columns_named(case, names, "controller.axes") for names in groups}
        for place in np.flatnonzero(np.sum(list(axes.values()), axis=0) > 1):
            raise SettingsError(f'controller.axes: "{case.columns[place]}" is in two axes')
    else:
        by_column = settings.axes == "column" or (settings.axes == "auto" and is_varying.sum() <= _AXES_BY_COLUMN)
        labels = np.array(case.columns if by_column else Bearing.of(case).kinds, dtype=str)
        axes = {str(label): labels == label for label in labels}
    axes = {name: own & is_varying for name, own in axes.items() if (own & is_varying).any()}
    count = len(axes)
    if settings.set == "polytope" and count > polytopes.MOST_CUT_AXES:
        raise SettingsError(
            f"controller.set=polytope cuts the corners of at most {polytopes.MOST_CUT_AXES} axes, "
            f"and there are {count}; "
            "join columns with controller.axes=type or axes=[[A,B],[C]], or use controller.set=hull"
        )
    vertices = {"polytope": count * 2**count, "box": 2**count, "hull": 2 * count}.get(settings.set)
    _check_count(vertices or polytopes.budget_vertex_count(count, settings.budget or 0), settings)
    return axes


def _check_count(vertices: int, settings: SetSettings) -> None:
    if vertices**settings.blocks > _MOST_DAYS:
        raise SettingsError(
            f"the {settings.set} has {vertices:,} vertices in each of {settings.blocks} blocks, which makes more than "
            f"{_MOST_DAYS} days to try; lower controller.blocks or budget, join columns with controller.axes=type, "
            "or use controller.set=hull"
        )


class Coverage(NamedTuple):
    """The shares of the held-out steps that are in the set, and of the days that are in it throughout."""

    steps: float
    days: float
    held_out_days: int


@dataclass(frozen=True, eq=False)
class ErrorSet:
    axes: tuple[str, ...]
    #: Of shape (points, axes), in usual errors.
    samples: Floats
    vertices: Floats
    #: Of shape (days, columns, steps): the columns' values on each day to try. The first is the forecast.
    days: Floats
    #: Of shape (days, blocks, axes): where each of them is in the set.
    points: Floats
    coverage: Coverage | None
    #: Further entries of a summary.
    figures: dict[str, Any]


def fit_error_set(case: Case, record: TrackRecord, settings: SetSettings) -> ErrorSet | None:
    """Return None if nothing has ever differed from its forecast."""
    axes = choose_axes(case, settings, (np.abs(np.nan_to_num(record.errors)) > 1e-9).any(axis=(0, 2)))
    if not axes:
        return None
    members, bearing = np.array(list(axes.values())), Bearing.of(case)
    # A column that works against the first of its axis moves against it. So an axis keeps its net load's error.
    signs = members * bearing.adverse * bearing.adverse[members.argmax(axis=1), None]
    weights = np.where(bearing.pressure == 0, 1 / record.sizes.max(axis=(0, 2)).clip(1e-9), np.abs(bearing.pressure))
    sizes = members * weights @ record.sizes

    def on_axes(errors: Floats) -> Floats:
        """Return (days, steps, axes)."""
        totals = np.where(members[..., None], (signs * weights)[..., None] * errors[:, None], 0).sum(axis=2)
        return np.where(sizes > 0, totals / np.maximum(sizes, 1e-300), 0).swapaxes(1, 2)

    with np.errstate(invalid="ignore", over="ignore"):
        errors, ends = (
            on_axes(record.errors),
            [on_axes(each - record.medians) for each in (record.lowest, record.highest)],
        )
    lowest, highest = np.minimum(*ends), np.maximum(*ends)
    is_active = (sizes > 0).swapaxes(1, 2)
    is_sample = np.isfinite(errors).all(axis=2) & is_active.any(axis=2)
    is_sample[-1] = False
    if not np.any(errors[is_sample]):
        return None
    usual = [
        [np.median(end[..., axis][is_active[..., axis]]) for axis in range(len(axes))] for end in (lowest, highest)
    ]

    def fitted(days: slice) -> tuple[Floats, dict[str, Any]]:
        return _vertices(errors[days][is_sample[days]], np.array(usual), settings)

    coverage, past = None, len(errors) - 1
    if (held_out := min(past // 4, _MOST_HELD_OUT)) >= _LEAST_HELD_OUT and np.any(
        errors[: past - held_out][is_sample[: past - held_out]]
    ):
        earlier, _ = fitted(slice(past - held_out))
        inside = [
            [polytopes.holds(earlier.clip(lowest[day, step], highest[day, step]), errors[day, step]) for step in steps]
            for day in range(past - held_out, past)
            if len(steps := np.flatnonzero(is_sample[day]))
        ]
        if inside:
            coverage = Coverage(
                float(np.concatenate(inside).mean()), float(np.mean(list(map(all, inside)))), len(inside)
            )

    vertices, figures = fitted(slice(past))
    _check_count(len(vertices) - 1, settings)
    corners = vertices[1:] if len(vertices) > 1 else vertices
    points = np.array([[vertices[0]] * settings.blocks, *product(corners, repeat=settings.blocks)])
    steps = record.medians.shape[2]
    by_step = points[:, np.arange(steps) * settings.blocks // steps] @ signs
    days = (record.medians[-1] + by_step.swapaxes(1, 2) * record.sizes[-1]).clip(record.lowest, record.highest)
    kept = np.sort(np.unique(days.reshape(len(days), -1), axis=0, return_index=True)[1])
    return ErrorSet(tuple(axes), errors[is_sample], vertices, days[kept], points[kept], coverage, figures)


def _vertices(samples: Floats, physical: Floats, settings: SetSettings) -> tuple[Floats, dict[str, Any]]:
    """Return the forecast and then the set's vertices. `physical` is the range that the axes have in a usual step."""
    samples, figures = np.vstack([np.zeros(samples.shape[1]), samples]), dict[str, Any]()
    if settings.set == "hull":
        hull = polytopes.hull(samples)
        figures["stretch"] = hull.stretch * settings.scale
        both = np.vstack([physical, samples]) / (settings.scale or 1)
        vertices = hull.within(*(end(np.vstack([both, samples]), axis=0) for end in (np.min, np.max)))
    elif settings.set == "budget":
        figures["budget"] = budget = polytopes.least_budget(samples) if settings.budget is None else settings.budget
        _check_count(polytopes.budget_vertex_count(samples.shape[1], budget), settings)
        vertices = polytopes.budgeted(samples, budget)
    else:
        vertices = polytopes.box(samples) if settings.set == "box" else polytopes.corner_cut(samples)
    return polytopes.distinct(np.vstack([samples[0], settings.scale * vertices])), figures
