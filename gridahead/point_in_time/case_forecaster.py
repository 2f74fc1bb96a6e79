"""A trained forecaster, matched to a case's columns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gridahead.point_in_time.late_readings import Estimates
from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, duration_text
from gridcore.cases.case import Case
from gridcore.errors import CheckpointError
from gridcore.series.table import resample

if TYPE_CHECKING:
    from forecasting.delay.compensator import Compensator
    from forecasting.pipeline.forecaster import Forecaster

_ISSUES_AT_ONCE = 96


class CaseForecaster:
    """One forecaster's quantiles for the columns of a case, as rates on the case's steps."""

    def __init__(
        self,
        forecaster: "Forecaster",
        case: Case,
        start: pd.Timestamp,
        stop: pd.Timestamp,
        levels: Sequence[float],
        compensators: Sequence["Compensator"] = (),
    ) -> None:
        from forecasting.pipeline.forecaster import Predictor, build_panel

        self._forecaster, self._step, layout = forecaster, case.step.value, forecaster.layout
        self.errors, self.known = forecaster.validation_errors, layout.known_names
        self._levels = len(levels)
        self.columns = [column for column in case.columns if column in layout.target_names]
        self._sites = [layout.target_names.index(column) for column in self.columns]
        self._factors = np.array([layout.unit_factor(case.table_of(column), column) for column in self.columns])
        self._own_step, horizon = layout.step.value, layout.horizon_steps * layout.step
        self._panel = build_panel(layout, case.table_of, start - horizon, stop + horizon + DAY)
        self._predictor = Predictor(forecaster, self._panel, levels)
        self._origin = self._panel.times[0].value
        self._ready: dict[int, Floats] = {}
        self._delay = case.measurement_delay.value
        #: By site, what stands in for the readings that are on their way.
        self._estimates: dict[int, Estimates] = {}
        for own in compensators if self._delay and layout.history else ():
            for site, column in enumerate(layout.target_names):
                if column in own.layout.columns:
                    if own.layout.step != layout.step:
                        steps = duration_text(own.layout.step), duration_text(layout.step)
                        raise CheckpointError(
                            f'"{column}" has a compensator at steps of {steps[0]} and a forecaster at {steps[1]}; '
                            "train both on the same series"
                        )
                    factor = layout.unit_factor(case.table_of(column), column)
                    self._estimates[site] = Estimates(own, column, case, (start - horizon, stop), factor)

    def _issue(self, now: int) -> tuple[int, Floats | None]:
        """Return the row from which a forecast starts, and any estimates of the rows before it."""
        # It starts after the last reading, as in training, however long ago that is.
        arrived = self._panel.after_last_reading((now - self._delay - self._origin) // self._own_step, self._sites)
        missing = (now - self._origin) // self._own_step - arrived
        if not self._estimates or not 0 < missing <= -(-self._delay // self._own_step):
            return arrived, None
        values = np.full((missing, len(self._panel.peak)), np.nan)
        for site, own in self._estimates.items():
            values[:, site] = own.after(self._panel.moment(arrived), missing)
        return (arrived, None) if np.isnan(values[:, self._sites]).all() else (arrived + missing, values)

    def reaches(self, now: int, starts: Ints) -> Bools:
        """Return whether the case's steps that start at these times lie within the horizon."""
        return starts + self._step <= self._panel.moment(self._issue(now)[0] + self._forecaster.layout.horizon_steps)

    def quantiles(self, now: int, start: int, steps: int) -> Floats:
        """Return (steps, columns, levels) from `start`, as of `now`, both in nanoseconds; NaN beyond the horizon."""
        issue, estimates = self._issue(now)
        issued, horizon = self._origin + issue * self._own_step, self._forecaster.layout.horizon_steps
        if start - issued >= horizon * self._own_step:
            return np.full((steps, len(self.columns), self._levels), np.nan)
        leads = min(-((issued - start - steps * self._step) // self._own_step), horizon)
        if estimates is not None:
            with self._panel.assuming(issue - len(estimates), estimates):
                own = self._predictor.quantiles(np.array([issue]), leads, self._sites)[0]
            return resample(
                own.swapaxes(0, 1) / self._factors[:, None], issued, self._own_step, start, self._step, steps
            )
        if len(self._ready.get(issue, ())) < leads:
            # Replanning asks again at every step, and a batch is far faster. Each window still reads its own past only.
            rolling = start == now and leads * self._own_step < DAY.value / 2
            issues = np.arange(
                issue, min(issue + (_ISSUES_AT_ONCE if rolling else 1), len(self._panel.times) - horizon)
            )
            batch = self._predictor.quantiles(issues, leads, self._sites)
            self._ready = dict(zip(issues.tolist(), batch.transpose(0, 2, 1, 3) / self._factors[:, None], strict=True))
        return resample(self._ready[issue], issued, self._own_step, start, self._step, steps)
