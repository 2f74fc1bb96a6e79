"""A forecaster run from the last reading that has arrived, so that it bridges a measurement delay by itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from forecasting.models.settings import is_costly
from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY
from gridcore.cases.case import Case
from gridcore.series import SeriesTable

if TYPE_CHECKING:
    from forecasting.pipeline.forecaster import Forecaster

#: How many consecutive forecasts are computed in one batch for replanning.
_ISSUES_AT_ONCE = 96
#: Beyond so many bytes of forecasts, each run of a backtest computes them again.
_MOST_KEPT_BYTES = 128_000_000


class Bridge:
    """A forecaster's quantiles for those `columns` of a case that have one delay, as rates on the model's steps.

    A row counts the model's steps from the beginning of `panel`, and a moment is a time in nanoseconds since 1970 UTC.
    The other arguments are those of `CaseForecaster`.
    """

    def __init__(
        self,
        forecaster: "Forecaster",
        case: Case,
        columns: Sequence[str],
        period: tuple[pd.Timestamp, pd.Timestamp],
        levels: Sequence[float],
        *,
        in_batches: bool = False,
    ) -> None:
        from forecasting.pipeline.forecaster import Predictor, build_panel

        layout = forecaster.layout
        self.forecaster, self.columns, self.delay = forecaster, columns, case.delay_of(columns[0])
        self._step, self._horizon = layout.step.value, layout.horizon_steps
        self._sites = [layout.target_names.index(column) for column in columns]
        self._factors = np.array([layout.unit_factor(case.table_of(column), column) for column in columns])

        def table_of(column: str) -> SeriesTable:
            table = case.table_of(column)
            # A forecast reads all targets up to its start, and by then those with a longer delay have not arrived.
            if column in layout.target_names and case.delay_of(column) > self.delay:
                return replace(table, frame=table.frame[[column]] * np.nan)
            return table

        horizon = layout.horizon_steps * layout.step
        self.panel = build_panel(layout, table_of, period[0] - horizon, period[1] + horizon + DAY)
        self._predictor = Predictor(forecaster, self.panel, levels)
        #: By the row of issue, quantiles of shape (leads, columns, levels).
        self._cached: dict[int, Floats] = {}
        self._kept: dict[tuple[range, int], Floats] = {}
        self._kept_bytes = 0
        self._in_batches = in_batches
        # A batch saves a pretrained model no time, and a live call needs only the first of its forecasts.
        self._issues_at_once = 1 if is_costly(forecaster.settings) else _ISSUES_AT_ONCE

    def row(self, moment: Any) -> Any:
        """Return the row that holds a moment, or each of an array of them."""
        return (moment - self.panel.moment(0)) // self._step

    def due(self, now: Any) -> Any:
        """Return the first row whose reading cannot have arrived at a moment, or at each of an array of them."""
        return self.row(now - self.delay.value)

    def issue(self, now: int) -> int:
        """Return the row from which a forecast starts: after the last reading, as in training, however old that is."""
        return self.panel.after_last_reading(self.due(now), self._sites)

    def quantiles(self, issue: int, leads: int, *, from_now: bool) -> Floats:
        """Return quantiles (leads or more, columns, levels). `from_now` says that they are for a replanning."""
        if len(self._cached.get(issue, ())) < leads:
            # Replanning asks again at every step, and a batch is far faster. Each window still reads its own past only.
            is_short = leads * self._step < DAY.value / 2
            is_replanning = from_now and (is_short or (self._in_batches and issue - 1 in self._cached))
            batch_size = self._issues_at_once if is_replanning else 1
            issues = range(issue, min(issue + batch_size, len(self.panel.times) - self._horizon))
            self._cached = dict(zip(issues, self._batch(issues, leads), strict=True))
        return self._cached[issue]

    def forecasts(self, issues: Ints, leads: int) -> Floats:
        """Return the quantiles (issues, leads, columns, levels) for any rows of issue."""
        return self._predictor.quantiles(issues, leads, self._sites).transpose(0, 2, 1, 3) / self._factors[:, None]

    def _batch(self, issues: range, leads: int) -> Floats:
        """Return the `forecasts`, which are kept for the next run that asks for them."""
        if (batch := self._kept.get((issues, leads))) is None:
            batch = self.forecasts(np.array(issues), leads)
            if self._kept_bytes + batch.nbytes <= _MOST_KEPT_BYTES:
                self._kept[issues, leads], self._kept_bytes = batch, self._kept_bytes + batch.nbytes
        return batch
