"""A trained generator, matched to a case's columns."""

from typing import TYPE_CHECKING

import numpy as np

from forecasting.scenarios.days import clock_steps, on_the_clock
from gridahead.inputs.checkpoints import Models
from gridahead.point_in_time.forecasts import ForecastProvider
from gridahead.point_in_time.timeline import Timeline
from gridcore.base.arrays import Floats
from gridcore.base.clock import midnight
from gridcore.cases.case import case_of_columns
from gridcore.errors import CheckpointError, listing
from gridcore.series.table import resample

if TYPE_CHECKING:
    from forecasting.generators.generator import DayGenerator


class CaseGenerator:
    """One generator's paths for the columns of a case, as rates on the case's steps."""

    def __init__(self, generator: "DayGenerator", timeline: Timeline, models: Models) -> None:
        self._generator, self._timeline, case, layout = generator, timeline, timeline.case, generator.layout
        names = layout.target_names
        for day in timeline.days:
            if midnight(day, layout.zone) != midnight(day, case.timezone):
                raise CheckpointError(
                    f"the generator makes days in {layout.zone}, and those of the case are in {case.timezone}; "
                    "train it with case=, or with that data.timezone"
                )
        given = {column: own[0] for column, own in case.own_forecasts.items() if column in names} | layout.known
        forecasters = [each for each in models.forecasters if set(names) & set(each.layout.target_names)]
        own_case = case_of_columns(case.tables, names, case.timezone, layout.step, given, case.measurement_delay)
        own_timeline = Timeline(own_case, timeline.days[0], len(timeline.days), timeline.oldest_reading)
        self._provider = ForecastProvider(own_timeline, "trained", forecasters)
        self._factors = np.array([[layout.unit_factor(case.table_of(name), name)] for name in names])
        self.warnings: dict[tuple[str, str], str] = {}
        if differing := [
            n for n in case.columns if n in names and (n in layout.forecast) != (n in self._provider.forecast_columns)
        ]:
            self.warnings["generator_mismatch", names[0]] = (
                f"the generator was trained {'with' if differing[0] in layout.forecast else 'without'} a forecaster "
                f"for {listing(differing, 3)}, so its paths have the spread of another forecast; train it with the "
                "same checkpoints"
            )

    def paths(self, now: int, start: int, stop: int, count: int, random: np.random.Generator) -> dict[str, Floats]:
        """Return (paths, steps) for each column, or nothing unless the rows are one whole day."""
        timeline, own, layout = self._timeline, self._provider.timeline, self._generator.layout
        day = timeline.times[start].date()
        if timeline.day_rows(day) != (start, stop):
            return {}
        first, last = own.day_rows(day)
        fans, times = self._provider.fans(own.row(timeline.times[now]), first, last), own.times[first:last]
        forecast = np.array([fans[name][:, 1] for name in layout.target_names]) * self._factors
        days = self._generator.following(on_the_clock(forecast, times, layout.step), count, random) / self._factors
        values, origin = days[..., clock_steps(times, layout.step)].T, times[0].value
        values = resample(values, origin, layout.step.value, origin, timeline.case.step.value, stop - start).T
        return {
            name: values[:, site] for site, name in enumerate(layout.target_names) if name in timeline.case.uncertain
        }
