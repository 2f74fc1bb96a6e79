"""The uncertainty set of a robust plan: it is fitted to past forecast errors, and its vertices become days to test.

An axis of the set is a group of the case's columns that err together. Errors are normalised: each is divided by the
size of error that was to be expected in its step, so one set serves all steps.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from gridcore.base.arrays import Bools, Floats
from gridcore.base.settings import Count, Name, NonNegative, Settings
from gridcore.cases.case import Case
from gridcore.devices.base import ELECTRICITY
from gridcore.errors import SettingsError
from gridcore.uncertainty.spread import Bearing, TrackRecord, columns_named
from optimization.robust import polytopes

_MOST_DAYS = 1000
_AXES_BY_COLUMN = 3
_LEAST_HELD_OUT = 2
#: More held-out days are not needed to measure the coverage.
_MOST_HELD_OUT = 30


class SetSettings(Settings):
    """The robust controller's keys that shape its uncertainty set."""

    set: Literal["polytope", "box", "budget", "hull"] = "polytope"
    #: The set's size. At 1 it holds every past error, and at 0 only the forecast.
    scale: NonNegative = 1.0
    #: For `set=budget`: how many axes may be at their extremes at once. By default, the most in the past.
    budget: NonNegative | None = None
    #: An axis for each column, for each type of device, or for each of these names or lists of names.
    axes: Literal["auto", "column", "type"] | tuple[Name | tuple[Name, ...], ...] = "auto"
    #: The number of parts into which the day is cut. Each takes its vertex independently.
    blocks: Annotated[Count, Field(le=24)] = 1
    history_days: Annotated[Count, Field(ge=3, le=730)] = 42


def choose_axes(case: Case, settings: SetSettings, varying: Any) -> dict[str, Bools]:
    """Return a mask over the case's columns for each axis, by the axis's name.

    `varying` masks the columns that have forecast errors. The others are left out, and so are axes without any.
    """
    is_varying = np.array(varying, dtype=bool)
    if not isinstance(settings.axes, str):
        groups = [(group,) if isinstance(group, str) else group for group in settings.axes]
        axes = {" + ".join(names): columns_named(case, names, "controller.axes") for names in groups}
        repeated = np.flatnonzero(np.sum(list(axes.values()), axis=0) > 1)
        if len(repeated):
            raise SettingsError(f'controller.axes: "{case.columns[repeated[0]]}" is in two axes')
    else:
        by_column = settings.axes == "column" or (settings.axes == "auto" and is_varying.sum() <= _AXES_BY_COLUMN)
        bearing = Bearing.of(case)
        axes = _by_label(case.columns if by_column else bearing.kinds)
        if settings.axes == "auto" and not by_column:
            # On one axis, an error in heat could cancel one in electricity, and neither would be covered.
            pairs = zip(bearing.carriers, bearing.kinds, strict=True)
            by_carrier = _by_label([kind if carrier == ELECTRICITY else f"{carrier} {kind}" for carrier, kind in pairs])
            with suppress(SettingsError):  # there are too many
                return _checked(by_carrier, is_varying, settings)
    return _checked(axes, is_varying, settings)


def _by_label(labels: Sequence[str]) -> dict[str, Bools]:
    return {label: np.array(labels, dtype=str) == label for label in labels}


def _checked(axes: dict[str, Bools], is_varying: Bools, settings: SetSettings) -> dict[str, Bools]:
    """Return the axes with their varying columns, unless they are too many for the set."""
    axes = {name: mask & is_varying for name, mask in axes.items() if (mask & is_varying).any()}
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
    """Refuse a set whose vertices combine into too many days over the blocks."""
    if vertices**settings.blocks > _MOST_DAYS:
        raise SettingsError(
            f"the {settings.set} has {vertices:,} vertices in each of {settings.blocks} blocks, which makes more than "
            f"{_MOST_DAYS} days to try; lower controller.blocks or budget, join columns with controller.axes=type, "
            "or use controller.set=hull"
        )


class Coverage(NamedTuple):
    """How well a set that is fitted without the latest days holds their errors."""

    #: The share of the held-out steps that lie in the set.
    steps: float
    #: The share of the held-out days on which every step does.
    days: float
    held_out_days: int


@dataclass(frozen=True, eq=False)
class ErrorSet:
    """A fitted uncertainty set, with the days that a robust plan must withstand."""

    axes: tuple[str, ...]
    #: The normalised errors of past steps, of shape (points, axes).
    samples: Floats
    #: Of shape (vertices, axes). The first row is the forecast, which has no error.
    vertices: Floats
    #: Of shape (days, columns, steps): the columns' values on each day to try. The first is the forecast.
    days: Floats
    #: Of shape (days, blocks, axes): the normalised error of each of those days.
    points: Floats
    #: None if the history is too short to hold days out.
    coverage: Coverage | None
    #: Entries for the summary: a hull's `stretch`, or the `budget`.
    figures: dict[str, Any]


def fit_error_set(case: Case, record: TrackRecord, settings: SetSettings) -> ErrorSet | None:
    """Fit the set to past forecast errors. Return None if nothing has ever differed from its forecast."""
    axes = choose_axes(case, settings, (np.abs(np.nan_to_num(record.errors)) > 1e-9).any(axis=(0, 2)))
    if not axes:
        return None
    members, bearing = np.array(list(axes.values())), Bearing.of(case)
    # A column whose effect opposes that of its axis's first column moves the other way, so that the axis follows
    # the error of the net load.
    signs = members * bearing.adverse * bearing.adverse[members.argmax(axis=1), None]
    pressure = np.abs(bearing.pressures).sum(axis=0)
    weights = np.where(pressure == 0, 1 / record.sizes.max(axis=(0, 2)).clip(1e-9), pressure)
    sizes = members * weights @ record.sizes

    def on_axes(errors: Floats) -> Floats:
        """Turn the columns' errors, (days, columns, steps), into normalised ones of shape (days, steps, axes)."""
        totals = np.where(members[..., None], (signs * weights)[..., None] * errors[:, None], 0).sum(axis=2)
        return np.where(sizes > 0, totals / np.maximum(sizes, 1e-300), 0).swapaxes(1, 2)

    with np.errstate(invalid="ignore", over="ignore"):
        errors = on_axes(record.errors)
        ends = [on_axes(limit - record.medians) for limit in (record.lowest, record.highest)]
    lowest, highest = np.minimum(*ends), np.maximum(*ends)
    is_active = (sizes > 0).swapaxes(1, 2)
    is_sample = np.isfinite(errors).all(axis=2) & is_active.any(axis=2)
    is_sample[-1] = False  # the day to be planned
    if not np.any(errors[is_sample]):
        return None
    usual_range = [
        [np.median(end[..., axis][is_active[..., axis]]) for axis in range(len(axes))] for end in (lowest, highest)
    ]

    def fitted(days: slice) -> tuple[Floats, dict[str, Any]]:
        return _vertices(errors[days][is_sample[days]], np.array(usual_range), settings)

    past = len(errors) - 1
    held_out = min(past // 4, _MOST_HELD_OUT)
    split = past - held_out
    coverage = None
    if held_out >= _LEAST_HELD_OUT and np.any(errors[:split][is_sample[:split]]):
        earlier, _ = fitted(slice(split))
        inside = [
            [polytopes.holds(earlier.clip(lowest[day, step], highest[day, step]), errors[day, step]) for step in steps]
            for day in range(split, past)
            if len(steps := np.flatnonzero(is_sample[day]))
        ]
        if inside:
            coverage = Coverage(
                steps=float(np.concatenate(inside).mean()),
                days=float(np.mean([all(day) for day in inside])),
                held_out_days=len(inside),
            )

    vertices, figures = fitted(slice(past))
    _check_count(len(vertices) - 1, settings)
    corners = vertices[1:] if len(vertices) > 1 else vertices
    points = np.array([[vertices[0]] * settings.blocks, *product(corners, repeat=settings.blocks)])
    steps = record.medians.shape[2]
    by_step = points[:, np.arange(steps) * settings.blocks // steps] @ signs
    days = (record.medians[-1] + by_step.swapaxes(1, 2) * record.sizes[-1]).clip(record.lowest, record.highest)
    kept = np.sort(np.unique(days.reshape(len(days), -1), axis=0, return_index=True)[1])
    return ErrorSet(
        axes=tuple(axes),
        samples=errors[is_sample],
        vertices=vertices,
        days=days[kept],
        points=points[kept],
        coverage=coverage,
        figures=figures,
    )


def _vertices(samples: Floats, physical: Floats, settings: SetSettings) -> tuple[Floats, dict[str, Any]]:
    """Return the forecast followed by the set's vertices, and the set's entries for the summary.

    `physical`, of shape (2, axes), is the lowest and the highest error that is physically possible in a median step.
    """
    samples = np.vstack([np.zeros(samples.shape[1]), samples])
    figures: dict[str, Any] = {}
    if settings.set == "hull":
        hull = polytopes.hull(samples)
        figures["stretch"] = hull.stretch * settings.scale
        unscaled = np.vstack([physical, samples]) / (settings.scale or 1)
        enclosed = np.vstack([unscaled, samples])
        vertices = hull.within(enclosed.min(axis=0), enclosed.max(axis=0))
    elif settings.set == "budget":
        figures["budget"] = budget = polytopes.least_budget(samples) if settings.budget is None else settings.budget
        _check_count(polytopes.budget_vertex_count(samples.shape[1], budget), settings)
        vertices = polytopes.budgeted(samples, budget)
    else:
        vertices = polytopes.box(samples) if settings.set == "box" else polytopes.corner_cut(samples)
    return polytopes.distinct(np.vstack([samples[0], settings.scale * vertices])), figures
