"""A trained forecaster, adapted to a case's columns, units and steps."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gridahead.point_in_time.late_readings import LateReadingEstimates
from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, duration_text
from gridcore.cases.case import Case
from gridcore.errors import CheckpointError
from gridcore.series.table import resample

if TYPE_CHECKING:
    from forecasting.delay.compensator import Compensator
    from forecasting.pipeline.forecaster import Forecaster

#: How many consecutive forecasts are computed in one batch for replanning.
_ISSUES_AT_ONCE = 96
#: Beyond so many bytes of forecasts, each run of a backtest computes them again.
_MOST_KEPT_BYTES = 128_000_000


class CaseForecaster:
    """One forecaster's quantiles for the columns of a case, as rates on the case's steps.

    A forecast uses only the readings that have arrived, given the case's `measurement_delay`. The methods take times
    in nanoseconds since 1970 UTC.

    Parameters
    ----------
    start, stop
        The period in which forecasts will be issued.
    levels
        The quantile levels, in (0, 1).
    compensators
        They estimate the readings that are delayed, so that a forecast can start from the present.
    in_batches
        Whether long forecasts are computed in batches too, once they are asked for step after step.

    Attributes
    ----------
    columns
        The case's columns that it forecasts.
    known
        The columns that it reads ahead of their time, such as weather forecasts.
    errors
        Its errors on the validation period, to which a copula can be fitted.
    """

    def __init__(
        self,
        forecaster: "Forecaster",
        case: Case,
        start: pd.Timestamp,
        stop: pd.Timestamp,
        levels: Sequence[float],
        compensators: Sequence["Compensator"] = (),
        *,
        in_batches: bool = False,
    ) -> None:
        from forecasting.pipeline.forecaster import Predictor, build_panel

        layout = forecaster.layout
        self._forecaster = forecaster
        self._step = case.step.value
        self._model_step = layout.step.value
        self._level_count = len(levels)
        self.errors = forecaster.validation_errors
        self.known = layout.known_names
        self.columns = [column for column in case.columns if column in layout.target_names]
        self._sites = [layout.target_names.index(column) for column in self.columns]
        self._factors = np.array([layout.unit_factor(case.table_of(column), column) for column in self.columns])
        horizon = layout.horizon_steps * layout.step
        self._panel = build_panel(layout, case.table_of, start - horizon, stop + horizon + DAY)
        self._predictor = Predictor(forecaster, self._panel, levels)
        self._origin = self._panel.times[0].value
        #: By the panel's row of issue, quantiles of shape (leads, columns, levels) on the model's steps.
        self._cached: dict[int, Floats] = {}
        self._kept: dict[tuple[range, int], Floats] = {}
        self._kept_bytes = 0
        self._in_batches = in_batches
        self._delay = case.measurement_delay.value
        #: By the index of the forecaster's target, what stands in for the readings that are delayed.
        self._estimates: dict[int, LateReadingEstimates] = {}
        for compensator in compensators if self._delay and layout.history else ():
            for site, column in enumerate(layout.target_names):
                if column in compensator.layout.columns:
                    if compensator.layout.step != layout.step:
                        steps = duration_text(compensator.layout.step), duration_text(layout.step)
                        raise CheckpointError(
                            f'"{column}" has a compensator at steps of {steps[0]} and a forecaster at {steps[1]}; '
                            "train both on the same series"
                        )
                    factor = layout.unit_factor(case.table_of(column), column)
                    self._estimates[site] = LateReadingEstimates(
                        compensator, column, case, period=(start - horizon, stop), gain=factor
                    )

    def _issue(self, now: int) -> tuple[int, Floats | None]:
        """Return the panel's row from which a forecast starts, and any estimates (rows, targets) of those before it."""
        # It starts after the last reading, as in training, however long ago that is.
        arrived = self._panel.after_last_reading((now - self._delay - self._origin) // self._model_step, self._sites)
        missing = (now - self._origin) // self._model_step - arrived
        delay_steps = -(-self._delay // self._model_step)  # rounded up
        if not self._estimates or not 0 < missing <= delay_steps:
            return arrived, None
        values = np.full((missing, len(self._panel.peak)), np.nan)
        for site, estimates in self._estimates.items():
            values[:, site] = estimates.after(self._panel.moment(arrived), missing)
        return (arrived, None) if np.isnan(values[:, self._sites]).all() else (arrived + missing, values)

    def reaches(self, now: int, starts: Ints) -> Bools:
        """Return whether the case's steps that begin at `starts` end within the horizon of the forecast of `now`."""
        return starts + self._step <= self._panel.moment(self._issue(now)[0] + self._forecaster.layout.horizon_steps)

    def quantiles(self, now: int, start: int, steps: int) -> Floats:
        """Return the quantiles (steps, columns, levels) from `start` on, as of `now`; NaN beyond the horizon."""
        issue, estimates = self._issue(now)
        issued = self._origin + issue * self._model_step
        horizon = self._forecaster.layout.horizon_steps
        if start - issued >= horizon * self._model_step:
            return np.full((steps, len(self.columns), self._level_count), np.nan)
        end = start + steps * self._step
        leads = min(-((issued - end) // self._model_step), horizon)  # rounded up
        if estimates is not None:
            with self._panel.assuming(issue - len(estimates), estimates):
                predicted = self._predictor.quantiles(np.array([issue]), leads, self._sites)[0]
            rates = predicted.swapaxes(0, 1) / self._factors[:, None]
            return resample(rates, issued, self._model_step, new_start=start, new_step=self._step, count=steps)
        if len(self._cached.get(issue, ())) < leads:
            # Replanning asks again at every step, and a batch is far faster. Each window still reads its own past only.
            is_short = leads * self._model_step < DAY.value / 2
            is_replanning = start == now and (is_short or (self._in_batches and issue - 1 in self._cached))
            batch_size = _ISSUES_AT_ONCE if is_replanning else 1
            issues = range(issue, min(issue + batch_size, len(self._panel.times) - horizon))
            self._cached = dict(zip(issues, self._batch(issues, leads), strict=True))
        return resample(
            self._cached[issue], issued, self._model_step, new_start=start, new_step=self._step, count=steps
        )

    def _batch(self, issues: range, leads: int) -> Floats:
        """Return the quantiles (issues, leads, columns, levels), which are kept for the next run that asks for them."""
        if (batch := self._kept.get((issues, leads))) is None:
            predicted = self._predictor.quantiles(np.array(issues), leads, self._sites)
            batch = predicted.transpose(0, 2, 1, 3) / self._factors[:, None]
            if self._kept_bytes + batch.nbytes <= _MOST_KEPT_BYTES:
                self._kept[issues, leads], self._kept_bytes = batch, self._kept_bytes + batch.nbytes
        return batch
