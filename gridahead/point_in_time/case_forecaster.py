"""A trained forecaster, adapted to a case's columns, units and steps."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gridahead.point_in_time.bridge import Bridge
from gridahead.point_in_time.late_readings import Compensation
from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.cases.case import Case
from gridcore.series.table import resample

if TYPE_CHECKING:
    from forecasting.delay.compensator import Compensator
    from forecasting.pipeline.forecaster import Forecaster


class CaseForecaster:
    """One forecaster's quantiles for the columns of a case, as rates on the case's steps.

    A forecast uses only the readings that have arrived, given each column's delay in the case. The methods take times
    in nanoseconds since 1970 UTC.

    Parameters
    ----------
    start, stop
        The period in which forecasts will be issued.
    levels
        The quantile levels, in (0, 1). With compensators, they must include 0.1, 0.5 and 0.9.
    compensators
        They correct the forecasts of late columns, where that did better in the weeks before `start`.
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
    notes
        For each late column with a compensator, a sentence on whether that is used, and why.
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
        layout = forecaster.layout
        self._step = case.step.value
        self._model_step = layout.step.value
        self._horizon = layout.horizon_steps
        self._level_count = len(levels)
        self.errors = forecaster.validation_errors
        self.known = layout.known_names
        self.columns = [column for column in case.columns if column in layout.target_names]
        by_delay: dict[pd.Timedelta, list[str]] = {}
        for column in self.columns:
            by_delay.setdefault(case.delay_of(column), []).append(column)
        self._bridges = [
            Bridge(forecaster, case, columns, (start, stop), levels, in_batches=in_batches)
            for columns in by_delay.values()
        ]
        self._compensations = [
            Compensation(compensators, bridge, case, (start, stop), levels) for bridge in self._bridges
        ]
        self.notes = [note for compensation in self._compensations for note in compensation.notes]

    def reaches(self, now: int, starts: Ints) -> Bools:
        """Return whether the case's steps that begin at `starts` end within the horizon of all forecasts of `now`."""
        ends = [bridge.panel.moment(bridge.issue(now) + self._horizon) for bridge in self._bridges]
        return starts + self._step <= min(ends)

    def quantiles(self, now: int, start: int, steps: int) -> Floats:
        """Return the quantiles (steps, columns, levels) from `start` on, as of `now`; NaN beyond the horizon."""
        result = np.full((steps, len(self.columns), self._level_count), np.nan)
        end = start + steps * self._step
        for bridge, compensation in zip(self._bridges, self._compensations, strict=True):
            issue = bridge.issue(now)
            issued = bridge.panel.moment(issue)
            if start - issued >= self._horizon * self._model_step:
                continue
            leads = min(-((issued - end) // self._model_step), self._horizon)  # rounded up
            rates = compensation.corrected(now, issue, bridge.quantiles(issue, leads, from_now=start == now))
            result[:, [self.columns.index(column) for column in bridge.columns]] = resample(
                rates, issued, self._model_step, new_start=start, new_step=self._step, count=steps
            )
        return result
