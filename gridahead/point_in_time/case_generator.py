"""A trained generator of days, such as TimeGAN, adapted to a case's columns, units and steps."""

from typing import TYPE_CHECKING

import numpy as np

from forecasting.scenarios.days import clock_steps, on_the_clock, spreads_of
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
    """One generator's paths for the columns of a case, as rates on the case's steps.

    The paths scatter around a forecast of the generator's series, which is made with the forecasters and the outside
    forecast among `models`. `warnings` has the form of `ForecastProvider.warnings`.

    Attributes
    ----------
    ranked
        The columns of which only the paths' order at each step counts. The generator learnt errors that their
        forecasters had already seen, so the values should come from the calibrated quantiles.
    trails_copula
        Whether the copula did better on the validation days, with forecasters for the same columns as now.
    """

    def __init__(self, generator: "DayGenerator", timeline: Timeline, models: Models) -> None:
        self._generator = generator
        self._timeline = timeline
        case, layout = timeline.case, generator.layout
        names = layout.target_names
        for day in timeline.days:
            if midnight(day, layout.zone) != midnight(day, case.timezone):
                raise CheckpointError(
                    f"the generator makes days in {layout.zone}, and those of the case are in {case.timezone}; "
                    "train it with case=, or with that data.timezone"
                )
        user_forecasts = {column: source for column, (source, _) in case.own_forecasts.items() if column in names}
        forecasters = [model for model in models.forecasters if set(names) & set(model.layout.target_names)]
        # The generator may have other series and another step than the case, so its forecast needs a case of its own.
        model_case = case_of_columns(
            timeline.believed.tables,
            names,
            zone=case.timezone,
            step=layout.step,
            own_forecasts=user_forecasts | layout.known,
            measurement_delay=case.measurement_delay,
        )
        model_timeline = Timeline(model_case, timeline.days[0], len(timeline.days), timeline.oldest_reading)
        self._provider = ForecastProvider(model_timeline, "trained", forecasters, outside=models.outside)
        self._factors = np.array([[layout.unit_factor(case.table_of(name), name)] for name in names])
        self.warnings: dict[tuple[str, str], str] = {}
        forecast_columns = {*self._provider.forecast_columns, *(models.outside.columns if models.outside else ())}
        differing = [
            column
            for column in case.columns
            if column in names and (column in layout.forecast) != (column in forecast_columns)
        ]
        if differing:
            self.warnings["generator_mismatch", names[0]] = (
                f"the generator was trained {'with' if differing[0] in layout.forecast else 'without'} a forecaster "
                f"for {listing(differing, 3)}, so its paths have the spread of another forecast; train it with the "
                "same checkpoints"
            )
        self.ranked = [
            name for name in self._provider.forecast_columns if layout.uses_spreads and name in case.uncertain
        ]
        self.trails_copula = layout.trails_copula and bool(self.ranked) and not differing

    def paths(self, now: int, start: int, stop: int, count: int, random: np.random.Generator) -> dict[str, Floats]:
        """Return paths (count, steps) by uncertain column, for the rows [start, stop) as of row `now`.

        The result is empty unless the rows are one whole calendar day.
        """
        timeline, model_timeline = self._timeline, self._provider.timeline
        layout = self._generator.layout
        day = timeline.times[start].date()
        if timeline.day_rows(day) != (start, stop):
            return {}
        first, last = model_timeline.day_rows(day)
        times = model_timeline.times[first:last]
        fans = self._provider.fans(model_timeline.row(timeline.times[now]), first, last)
        quantiles = np.array([fans[name] for name in layout.target_names]) * self._factors[..., None]
        forecast = on_the_clock(quantiles[..., 1], times, layout.step)
        spreads = on_the_clock(spreads_of(quantiles), times, layout.step)
        days = self._generator.following(forecast, count, random, spreads) / self._factors
        values = days[..., clock_steps(times, layout.step)].T
        origin = times[0].value
        values = resample(
            values, origin, layout.step.value, new_start=origin, new_step=timeline.case.step.value, count=stop - start
        ).T
        return {
            name: values[:, site] for site, name in enumerate(layout.target_names) if name in timeline.case.uncertain
        }
