"""Estimates of the readings that a measurement delay still holds back, made by a trained delay compensator."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, nanoseconds, steps_between
from gridcore.cases.case import Case
from gridcore.errors import CheckpointError

if TYPE_CHECKING:
    from forecasting.delay.compensator import Compensator


class LateReadingEstimates:
    """For each reading of one column, a compensator's estimates of the following steps, which have not arrived yet.

    Parameters
    ----------
    period
        From when to when estimates are needed.
    gain
        The factor from the rates of the case's column to the unit that the estimates are wanted in.
    """

    def __init__(
        self,
        compensator: "Compensator",
        column: str,
        case: Case,
        period: tuple[pd.Timestamp, pd.Timestamp],
        gain: float,
    ) -> None:
        from forecasting.delay.compensator import prepared

        layout, table = compensator.layout, case.table_of(column)
        index = layout.columns.index(column)
        self.step = layout.step
        factor = table.factor_to(column, layout.units.get(column), layout.step)
        if factor is None:
            raise CheckpointError(
                f'"{column}" is in {table.units.get(column)}, but the compensator was '
                f"trained on {layout.units.get(column)}"
            )
        only = slice(index, index + 1)
        column_layout = layout.model_copy(
            update={"columns": (column,), "scales": layout.scales[only], "ranges": layout.ranges[only]}
        )
        first = period[0] - 2 * DAY
        if compensator.fitted:
            # The steps must line up with those that the compensator was trained on.
            first -= (first - compensator.fitted[0]) % self.step
        times = steps_between(first, period[1], self.step)
        readings = factor * table.rates(column, times, self.step)
        delay_steps = math.ceil(case.measurement_delay / self.step)
        inputs = prepared(column_layout, readings[None], np.array(delay_steps * layout.step_s), nanoseconds(times))
        leads = np.broadcast_to(1.0 + np.arange(delay_steps), (1, len(times), delay_steps))
        self._origin = times[0].value
        #: Of shape (readings, delay_steps).
        self._values = replace(compensator, layout=column_layout).estimates(inputs, leads)[0] * (gain / factor)
        self._values[np.isnan(readings)] = np.nan

    def after(self, moment: int, steps: int) -> Floats:
        """Return the estimates (steps,) that follow the reading which ends at `moment`, in nanoseconds, or else NaN."""
        row, remainder = divmod(moment - self._origin, self.step.value)
        estimates = np.full(steps, np.nan)
        if not remainder and 0 < row <= len(self._values) and steps <= self._values.shape[1]:
            estimates[:] = self._values[row - 1, :steps]
        return estimates
