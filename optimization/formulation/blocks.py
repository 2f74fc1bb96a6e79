"""Coarser steps for the far part of a window, so that a long window is still a small program."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, HOUR
from gridcore.cases.conditions import Conditions
from gridcore.profiles.spans import minutes_of

#: The entries of devices' timetables that add up over a block, and those that describe its end. The others, and all
#: signals, are averaged.
_SUMMED, _AT_THE_END = {"need", "share"}, {"left", "day_end", "period_end"}
#: The length of a block that only fills up the count, as a share of a step. At 0 it would have no costs at all.
_FILLER = 1e-4


class Resolution(NamedTuple):
    """From so far ahead on, steps are joined into blocks of this length, which begin on its multiples by the clock."""

    lead: pd.Timedelta
    length: pd.Timedelta


@dataclass(frozen=True, eq=False)
class Blocks:
    """A window's steps, joined into blocks.

    All windows of a controller have the same number of them, so that one compiled program serves: the last block is
    repeated as fillers of next to no length.
    """

    #: The first step of each real block, and then the number of steps.
    edges: Ints
    #: With the fillers.
    count: int

    @classmethod
    def of(
        cls,
        times: pd.DatetimeIndex,
        step: pd.Timedelta,
        window: pd.Timedelta,
        tiers: Sequence[Resolution],
        breaks: Collection[int] = (),
    ) -> Self:
        """Return the blocks of `times`, which last at most `window`. The first step is never joined with another.

        No block holds steps from both sides of one of the `breaks`, which are minutes of the day.
        """
        leads, minutes = np.arange(len(times)) * step.value, minutes_of(times)
        is_edge, count, lead, length = np.ones(len(times), dtype=bool), 0, 0 * HOUR, step
        for tier in tiers:
            if tier.lead < window and tier.length > step and not tier.length % step:
                is_far = leads >= tier.lead.value
                is_edge[is_far] = minutes[is_far] % (tier.length // (HOUR / 60)) == 0
                count += math.ceil((tier.lead - lead) / length)
                lead, length = tier
        is_edge[:2] = True
        count += math.ceil((window - lead) / length)
        for minute in breaks:
            is_edge |= np.abs(minutes - minute) < step / (HOUR / 60)
            if minute * (HOUR / 60) % length:
                count += math.ceil(window / DAY) * (2 if minute * (HOUR / 60) % step else 1)
        return cls(np.append(np.flatnonzero(is_edge), len(times)), max(count, int(is_edge.sum())))

    @cached_property
    def _real(self) -> Ints:
        """For each block, the real one whose values it has."""
        return np.minimum(np.arange(self.count), len(self.edges) - 2)

    @cached_property
    def first_steps(self) -> Ints:
        return self.edges[self._real]

    @cached_property
    def last_steps(self) -> Ints:
        return self.edges[self._real + 1] - 1

    @cached_property
    def lengths(self) -> Floats:
        """In steps."""
        return np.where(self._real == np.arange(self.count), self.last_steps + 1 - self.first_steps, _FILLER)

    @cached_property
    def _sizes(self) -> Ints:
        return np.diff(self.edges)

    def mean(self, values: Floats) -> Floats:
        """Return each block's mean of values that have steps along their last axis."""
        return (np.add.reduceat(values, self.edges[:-1], axis=-1) / self._sizes)[..., self._real]

    def highest_around_ends(self, values: Floats) -> Floats:
        """Return the highest value of the steps on either side of each block's end, up to the next block's last.

        What moves in a straight line within each block, and is above these at their ends, is above `values` throughout.
        """
        within = np.maximum.reduceat(values, self.edges[:-1])
        early = np.maximum.reduceat(
            np.where(np.isin(np.arange(len(values)), self.last_steps), -np.inf, values), self.edges[:-1]
        )
        return np.maximum(within, np.append(early[1:], -np.inf))[self._real]

    def reduced(self, how: np.ufunc, values: Floats) -> Floats:
        """Return each block's sum or maximum, by `np.add` or `np.maximum`."""
        return how.reduceat(values, self.edges[:-1])[self._real]

    def spread(self, values: Floats) -> Floats:
        """Return the value of each step's block."""
        return np.repeat(values[..., : len(self._sizes)], self._sizes, axis=-1)

    def joined(self, members: Sequence[Conditions]) -> list[Conditions]:
        """Return the conditions of some scenarios with a step for each block."""
        first = members[0]
        tables = {
            name: {key: self._joined(key, np.array([member.values[name][key] for member in members])) for key in keys}
            for name, keys in first.values.items()
        }
        times, months = first.times[self.first_steps], first.months[self.first_steps]
        day_ends, outages = first.day_ends[self.last_steps], first.outages[self.first_steps]
        values = (
            {name: {key: table[scenario] for key, table in keys.items()} for name, keys in tables.items()}
            for scenario in range(len(members))
        )
        return [Conditions(times, by_device, months, day_ends, outages) for by_device in values]

    def _joined(self, key: str, values: Floats) -> Floats:
        if key in _AT_THE_END:
            return values[..., self.last_steps]
        return self.mean(values) * np.floor(self.lengths) if key in _SUMMED else self.mean(values)
