"""A trained compensator, matched to a case's columns."""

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


class Estimates:
    """For one column: after each reading, what the compensator makes of the steps that have not arrived."""

    def __init__(
        self,
        compensator: "Compensator",
        column: str,
        case: Case,
        period: tuple[pd.Timestamp, pd.Timestamp],
        gain: float,
    ) -> None:
        """`gain` turns the rates of the case's column into the unit that estimates are wanted in."""
        from forecasting.delay.compensator import prepared

        layout, table, place = compensator.layout, case.table_of(column), compensator.layout.columns.index(column)
        self.step, factor = layout.step, table.factor_to(column, layout.units.get(column), layout.step)
        if factor is None:
            raise CheckpointError(
                f'"{column}" is in {table.units.get(column)}, but the compensator was '
                f"trained on {layout.units.get(column)}"
            )
        own = layout.model_copy(
            update={"columns": (column,), "scales": layout.scales[place:][:1], "ranges": layout.ranges[place:][:1]}
        )
        first, stop = period[0] - 2 * DAY, period[1]
        times = steps_between(
            first - (first - compensator.fitted[0] if compensator.fitted else 0 * DAY) % self.step, stop, self.step
        )
        readings, leads = factor * table.rates(column, times, self.step), math.ceil(case.measurement_delay / self.step)
        inputs = prepared(own, readings[None], np.array(leads * layout.step_s), nanoseconds(times))
        ahead = np.broadcast_to(1.0 + np.arange(leads), (1, len(times), leads))
        self._origin, self._values = (
            times[0].value,
            replace(compensator, layout=own).estimates(inputs, ahead)[0] * (gain / factor),
        )
        self._values[np.isnan(readings)] = np.nan

    def after(self, moment: int, steps: int) -> Floats:
        """Return so many steps from the end of a reading, in nanoseconds. NaN is no estimate."""
        (row, rest), found = divmod(moment - self._origin, self.step.value), np.full(steps, np.nan)
        if not rest and 0 < row <= len(self._values) and steps <= self._values.shape[1]:
            found[:] = self._values[row - 1, :steps]
        return found
