"""The parts of a grid's tariff that depend on more than one step: demand charges, and tiers of imported energy.

Power is in the case's unit, energy in that times hours, and money in the case's currency.
"""

import calendar
from functools import partial
from itertools import groupby, pairwise
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.day_types import HOLIDAY, Holidays, day_types
from gridcore.base.settings import Count, NonNegative, Number, OneOrMore, Settings, Share
from gridcore.profiles.billing_periods import MONTH, YEAR, BillingPeriod, billing_period
from gridcore.profiles.spans import Span, clock_text
from gridcore.profiles.time_of_use import MINUTE, Hours, moments_within

_DAY_NAMES = ("mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday")
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: The name of the peak that is measured in every step of a month.
ALL_HOURS = "all hours"


def _one_of(*names: str, or_interval: bool = False) -> PlainValidator:
    return PlainValidator(partial(billing_period, names=names, or_interval=or_interval))


_BY_NAME = PlainSerializer(lambda period: period.name)
Interval = Annotated[BillingPeriod, _one_of("day", or_interval=True), _BY_NAME]
NettingPeriod = Annotated[BillingPeriod, _one_of("day", "month", "year", or_interval=True), _BY_NAME]


class Ratchet(Settings):
    """A floor under the peak that a month is billed for: a `share` of the highest peak of so many `months` before."""

    share: Share
    months: Annotated[Count, Field(le=60)]


class DemandCharge(Hours):
    """A price on the highest mean import of each month or year, within some hours."""

    #: Per unit of power, and in full for any part of its period.
    price: NonNegative
    holidays: Holidays = ()
    #: Over which the import is averaged. By default the case's step.
    interval: Interval | None = None
    period: Annotated[BillingPeriod, _one_of("month", "year"), _BY_NAME] = MONTH
    ratchet: Ratchet | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ratchet and self.period == YEAR:
            raise ValueError("ratchet is about earlier months, and period is year; leave one out")
        if HOLIDAY in (self.days or ()) and not self.holidays:
            raise ValueError("days names holidays, so say which they are, like holidays: DE-BY")
        if self.interval and self.interval.length and self.has_hours:
            for key, minute in (("from", self.start), ("to", self.stop)):
                if minute * MINUTE % self.interval.length.value:
                    raise ValueError(
                        f"{key} {clock_text(minute)} lies within an interval of {self.interval.name}; move it, or "
                        "shorten the interval"
                    )
        return self

    @property
    def has_hours(self) -> bool:
        """Whether it leaves out a part of the day."""
        return bool((self.stop - self.start) % 1440)

    @property
    def name(self) -> str:
        """What it measures, such as "16:00-20:00 mon-fri over 15min". Charges with one name have the same peaks."""
        words = [str(Span.between(self.start, self.stop)) if self.has_hours else ALL_HOURS]
        if self.days is not None:
            words.append(_days_text(self.days) + (f" (holidays: {', '.join(self.holidays)})" if self.holidays else ""))
        if self.season is not None:
            words.append(",".join(_season_text(*ends) for ends in self.season))
        words += [f"over {self.interval.name}"] if self.interval else []
        return " ".join(words + (["yearly"] if self.period == YEAR else []))

    @property
    def is_plain(self) -> bool:
        """Whether it is on nothing but the month's highest step, as a `peak_price` is."""
        return self.name == ALL_HOURS and self.ratchet is None

    @property
    def key(self) -> str:
        """The key of its `weights` in the grid's timetable."""
        return f"weight in {self.name}"

    def weights(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> Floats:
        """Return each step's share of the interval that it lies in, or 0 if no part of it is within the hours."""
        moments = moments_within(times, step, [self])
        covered = self.covers(moments, day_types(moments, self.holidays)).reshape(len(times), -1).any(axis=1)
        if self.interval is None:
            return covered.astype(float)
        start, stop = self.interval.bounds(times)
        return covered * np.minimum(step.total_seconds() / (stop - start), 1)

    @property
    def months_in_season(self) -> Floats:
        """By the number of a month, from 1, whether it has a day in the season."""
        if self.season is None:
            return np.ones(13)
        dates = pd.date_range("2024-01-01", "2024-12-31")
        return np.isin(np.arange(13), dates.month[self.is_in_season(dates)]).astype(float)


def _days_text(days: frozenset[int]) -> str:
    runs = groupby(enumerate(sorted(days)), lambda placed: (placed[1] - placed[0], placed[1] == HOLIDAY))
    names = ([_DAY_NAMES[day] for _, day in run] for _, run in runs)
    return ",".join("-".join(dict.fromkeys([run[0], run[-1]])) for run in names)


def _season_text(first: int, last: int) -> str:
    begin, end = (_MONTH_NAMES[date // 100 - 1] for date in (first, last))
    begin = begin if first % 100 == 1 else f"{first % 100} {begin}"
    end = end if last % 100 >= calendar.monthrange(2024, last // 100)[1] else f"{last % 100} {end}"
    return "-".join(dict.fromkeys([begin, end]))


class Tier(Settings):
    """A `surcharge` on each unit of energy that a period imports `above` some amount. A negative one is a discount."""

    above: NonNegative
    surcharge: Number


class Tiers(Settings):
    """Surcharges by the energy that has been imported in a period. Only the highest step that is reached counts."""

    period: Annotated[BillingPeriod, _one_of("day", "month", "year"), _BY_NAME]
    steps: Annotated[tuple[Tier, ...], OneOrMore, Field(min_length=1)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for number, (lower, higher) in enumerate(pairwise(self.steps)):
            if higher.above <= lower.above:
                raise ValueError(
                    f"steps.{number + 1}.above {higher.above:g} must be more than steps.{number}.above "
                    f"{lower.above:g}; list the steps in rising order"
                )
        return self

    @property
    def changes(self) -> list[tuple[float, float]]:
        """For each step, the energy at which it begins and by how much the surcharge rises there."""
        before = [0.0, *(step.surcharge for step in self.steps)]
        return [(step.above, step.surcharge - old) for step, old in zip(self.steps, before, strict=False)]

    @property
    def falls(self) -> int:
        """How many times the surcharge falls as more is imported, which makes the cost concave."""
        return sum(above > 0 > rise for above, rise in self.changes)

    @property
    def lowest(self) -> float:
        """The lowest surcharge, and at most 0."""
        return min(0.0, *(step.surcharge for step in self.steps))

    @property
    def highest(self) -> float:
        """The highest surcharge, and at least 0."""
        return max(0.0, *(step.surcharge for step in self.steps))

    def cost(self, imported: Any) -> Any:
        """Return the surcharges on all the energy that a period has imported."""
        return sum(rise * np.maximum(imported - above, 0) for above, rise in self.changes)

    def surcharge(self, imported: Any) -> Any:
        """Return the surcharge on the next unit of energy, once a period has imported so much."""
        return sum(rise * (np.maximum(imported, 0) >= above) for above, rise in self.changes)
