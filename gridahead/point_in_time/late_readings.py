"""A delay compensator in a case: which columns it is used for, and how it moves their forecasts.

`forecasting.delay.correction` has the method. This file feeds it with what has arrived at each decision.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from forecasting.delay.correction import FOLD_DAYS, LEAST_GAIN, Correction, Examples, Validation, choose
from gridahead.point_in_time.bridge import Bridge
from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, HOUR, duration_text, nanoseconds, steps_between
from gridcore.cases.case import Case
from gridcore.errors import CheckpointError, listing

if TYPE_CHECKING:
    from forecasting.delay.compensator import Compensator

#: A correction is fitted and judged on so long a time, and on at most so many forecasts from it.
_LOOK_BACK, _MOST_EXAMPLES = 42 * DAY, 1000
#: How far ahead a forecast is corrected.
_REACH = 4 * HOUR
#: The compensator's network reads so much before its first estimate.
_WARM_UP = 2 * DAY
_FAN = (0.1, 0.5, 0.9)


class _Corrected(NamedTuple):
    """What it takes to correct one column."""

    correction: Correction
    #: (decisions,): the compensator's estimate of the last unread step.
    estimates: Floats
    #: (decisions, neighbours): each quicker column's newest reading, less the compensator's estimate of it.
    surprises: Floats
    #: For PV and wind the highest rate of the past weeks, and otherwise infinite.
    highest: float


class Compensation:
    """Corrects a bridge's forecasts, for the columns where that did better on the days before `period`.

    `period` is when forecasts are issued, at the case's steps, and `levels` are those of the bridge. The choice and the
    fit use only readings that had arrived when the period began. `notes` says for each column what was chosen and why.
    """

    def __init__(
        self,
        compensators: Sequence["Compensator"],
        bridge: Bridge,
        case: Case,
        period: tuple[pd.Timestamp, pd.Timestamp],
        levels: Sequence[float],
    ) -> None:
        self.notes: list[str] = []
        self._bridge, self._step, self._levels = bridge, case.step.value, list(levels)
        self._first = (period[0] - _LOOK_BACK).value
        #: By the column's place in the bridge.
        self._used: dict[int, _Corrected] = {}
        layout = bridge.forecaster.layout
        served = {
            place: compensator
            for place, column in enumerate(bridge.columns)
            for compensator in compensators
            if column in compensator.layout.columns and column in case.uncertain
        }
        if not (served and bridge.delay and layout.history):
            return
        past = _PastForecasts(bridge, case, period[0])
        moments = nanoseconds(steps_between(period[0] - _LOOK_BACK, period[1], case.step))
        neighbours = [column for column in case.shorter_delays if case.delay_of(column) < bridge.delay]
        for compensator in dict.fromkeys(served.values()):
            places = [place for place, other in served.items() if other is compensator]
            if compensator.layout.step != layout.step:
                raise CheckpointError(
                    f'"{bridge.columns[places[0]]}" has a compensator at steps of '
                    f"{duration_text(compensator.layout.step)} and a forecaster at {duration_text(layout.step)}; "
                    "train both on the same series"
                )
            estimator = _Estimator(compensator, bridge, case, moments, period[0])
            surprises = np.reshape([estimator.surprises(column) for column in neighbours], (-1, len(moments))).T
            for place in places:
                column = bridge.columns[place]
                estimates = estimator.estimates(column)
                examples, validation = choose(past.examples(place, estimates, surprises))
                heard = []
                if validation and validation.wins:
                    correction = Correction.fit(examples)
                    chosen = surprises[:, : len(correction.shares)]
                    self._used[place] = _Corrected(correction, estimates, chosen, past.highest(place))
                    heard = [neighbours[n] for n in np.argsort(-correction.shares) if correction.shares[n]]
                self.notes.append(_note(column, validation, heard, past.steps * layout.step, period[0]))

    def corrected(self, now: int, issue: int, quantiles: Floats) -> Floats:
        """Return the bridge's quantiles (leads, columns, levels) from the row `issue`, corrected as of `now`."""
        if not self._used:
            return quantiles
        unread = self._bridge.row(now) - issue
        # A forecast from an overdue reading errs otherwise than those that the correction was fitted to.
        if issue != self._bridge.due(now) or not 0 < unread < len(quantiles):
            return quantiles
        decision, quantiles = (now - self._first) // self._step, quantiles.copy()
        for place, (correction, estimates, surprises, highest) in self._used.items():
            moved = quantiles[unread - 1 : unread + len(correction.fading), place]
            low, median, high = (moved[:, self._levels.index(level)] for level in _FAN)
            predictors = np.append(estimates[decision] - median[0], surprises[decision])
            shifts = correction.shifts(predictors[None], (high - low)[None])[0]
            coming = moved[1:]
            least, most = np.where(coming[:, :1] >= 0, 0, -np.inf), np.maximum(coming[:, -1:], highest)
            coming[:] = (coming + shifts[:, None]).clip(least, most)
        return quantiles


class _PastForecasts:
    """A bridge's forecasts in the weeks before `start`, of steps whose readings had arrived by then."""

    def __init__(self, bridge: Bridge, case: Case, start: pd.Timestamp) -> None:
        layout = bridge.forecaster.layout
        first = start - _LOOK_BACK
        self._bridge = past = Bridge(bridge.forecaster, case, bridge.columns, (first - bridge.delay, start), _FAN)
        moments = nanoseconds(steps_between(first, start, case.step))
        issues, present = past.due(moments), past.row(moments)
        most_unread = int((present - issues).max())
        #: How many steps from the present on are corrected.
        self.steps = max(min(max(_REACH // layout.step, 1), layout.horizon_steps - most_unread), 0)
        arrived = past.due(start.value)
        usable = np.flatnonzero((present > issues) & (present + self.steps <= arrived) & (self.steps > 0))
        #: The decisions that are sampled, in the case's steps from the first.
        self._decisions = usable[np.linspace(0, len(usable) - 1, min(len(usable), _MOST_EXAMPLES)).astype(int)]
        self._days = (moments[self._decisions] - first.value) // DAY.value
        #: (decisions, 1 + steps): the last unread row, and those that are corrected.
        self._rows = present[self._decisions, None] + np.arange(-1, self.steps)
        times, issues = past.panel.times[:arrived], issues[self._decisions]
        self._readings = [case.table_of(column).rates(column, times, layout.step) for column in bridge.columns]
        #: (decisions, 1 + steps, columns, 3)
        self._fans = np.zeros((*self._rows.shape, len(bridge.columns), len(_FAN)))
        if len(issues):
            forecasts = past.forecasts(issues, most_unread + self.steps)
            self._fans[:] = forecasts[np.arange(len(issues))[:, None], self._rows - issues[:, None]]

    def examples(self, place: int, estimates: Floats, surprises: Floats) -> Examples:
        """Return the forecasts of a column that started from a reading, with the predictors of `_Corrected`."""
        low, median, high = np.moveaxis(self._fans[:, :, place], 2, 0)
        predictors = np.column_stack([estimates[self._decisions] - median[:, 0], surprises[self._decisions]])
        examples = Examples(self._days, predictors, self._readings[place][self._rows] - median, high - low)
        return examples.of(~np.isnan(predictors[:, 0]))

    def highest(self, place: int) -> float:
        """Return the highest reading of a PV or wind plant, and infinity for any other column."""
        layout = self._bridge.forecaster.layout
        target = layout.targets[layout.target_names.index(self._bridge.columns[place])]
        return float(np.nanmax(self._readings[place])) if target.kind in ("pv", "wind") else np.inf


class _Estimator:
    """A compensator's estimates at some moments, each from the readings that the bridge's columns have by then.

    One network serves every signal, so it also estimates a column that it was not trained on. The size of such a
    column is taken from its readings that had arrived by `start`.
    """

    def __init__(
        self, compensator: "Compensator", bridge: Bridge, case: Case, moments: Ints, start: pd.Timestamp
    ) -> None:
        self._compensator, self._case, self._moments = compensator, case, moments
        self._step = step = compensator.layout.step
        first = bridge.due(moments[0] - _WARM_UP.value)
        origin = pd.Timestamp(bridge.panel.moment(first), tz="UTC")
        self._times = steps_between(origin, origin + (bridge.row(moments[-1]) + 1 - first) * step, step)
        #: For each moment, as indices into `_times`: the last step that has arrived, and the last that has ended.
        self._last_read, self._last_ended = bridge.due(moments) - 1 - first, bridge.row(moments) - 1 - first
        self._known_steps = bridge.due(start.value) - first
        self._age_s = np.ceil(bridge.delay / step) * step.total_seconds()

    def estimates(self, column: str) -> Floats:
        """Return for each moment the estimate of the last step that has ended, as a rate."""
        return self._estimated(column, self._readings(column), self._last_ended)

    def surprises(self, column: str) -> Floats:
        """Return for each moment a quicker column's newest reading, less the estimate of it from the older ones."""
        case, readings = self._case, self._readings(column)
        arrivals = case.table_of(column).available_at(self._times, self._step) + case.delay_of(column).value
        newest = np.searchsorted(arrivals, self._moments, side="right") - 1
        return readings[newest] - self._estimated(column, readings, newest)

    def _readings(self, column: str) -> Floats:
        return self._case.table_of(column).rates(column, self._times, self._step)

    def _estimated(self, column: str, readings: Floats, wanted: Ints) -> Floats:
        """Return the estimates of the `wanted` steps. They are NaN unless such a step follows a reading's."""
        from forecasting.delay.compensator import prepared

        leads, estimates = wanted - self._last_read, np.full(len(wanted), np.nan)
        known = readings[: self._known_steps]
        is_open = (leads > 0) & ~np.isnan(readings[self._last_read])
        if not is_open.any() or np.isnan(np.diff(known)).all():
            return estimates
        compensator, factor = self._for_column(column, known)
        inputs = prepared(compensator.layout, factor * readings[None], np.array(self._age_s), nanoseconds(self._times))
        distinct, places = np.unique(leads[is_open], return_inverse=True)
        found = compensator.estimates(inputs, np.broadcast_to(1.0 * distinct, (1, len(readings), len(distinct))))[0]
        estimates[is_open] = found[self._last_read[is_open], places] / factor
        return estimates

    def _for_column(self, column: str, known: Floats) -> tuple["Compensator", float]:
        """Return the compensator of one column alone, and the factor from the column's rates to its unit."""
        layout, table = self._compensator.layout, self._case.table_of(column)
        factor: float | None = 1.0
        if column in layout.columns:
            only = slice(index := layout.columns.index(column), index + 1)
            scales, ranges = layout.scales[only], layout.ranges[only]
            factor = table.factor_to(column, layout.units.get(column), layout.step)
        else:
            scales = (float(np.nanmean(np.abs(np.diff(known)))) or 1.0,)
            ranges = ((float(np.nanmin(known)), float(np.nanmax(known))),) if layout.ranges else ()
        if factor is None:
            raise CheckpointError(
                f'"{column}" is in {table.units.get(column)}, but the compensator was '
                f"trained on {layout.units.get(column)}"
            )
        layout = layout.model_copy(update={"columns": (column,), "scales": scales, "ranges": ranges})
        return replace(self._compensator, layout=layout), factor


def _note(
    column: str, validation: Validation | None, neighbours: Sequence[str], reach: pd.Timedelta, start: pd.Timestamp
) -> str:
    """Return a sentence on whether the compensator is used for a column, and why."""
    unused = f'the compensator is not used for "{column}"'
    if not reach:
        return f"{unused}: its forecaster's horizon ends within the delay"
    if validation is None:
        return f"{unused}: it takes {2 * FOLD_DAYS} days of readings before {start.date()} to show whether it helps"
    days, gain, low, high = validation
    found = (
        f"on {days} days before {start.date()} it changed the forecaster's error over the next {duration_text(reach)} "
        f"by {-100 * gain:+.1f} % ({-100 * high:+.1f} to {-100 * low:+.1f} %)"
    )
    if not validation.wins:
        return f"{unused}: {found}, which is no clear gain of {100 * LEAST_GAIN:.0f} % or more"
    helped = f", with the quicker {listing(neighbours, 3)}" if neighbours else ""
    return f'the compensator is used for "{column}"{helped}: {found}'
