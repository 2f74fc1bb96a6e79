"""What the devices face over some steps: the value of every signal, measured or forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Conditions:
    times: pd.DatetimeIndex
    #: Per device, each signal's values in the case's units.
    values: Mapping[str, Mapping[str, Floats]]
    #: The calendar month of each step, as 202011.
    months: Ints
    #: Whether a step is the last of its calendar day.
    day_ends: Bools
    #: The branch that is out in each step, or `INTACT`.
    outages: Ints

    def __len__(self) -> int:
        return len(self.months)

    def __getitem__(self, steps: slice) -> Self:
        values = {name: {key: row[steps] for key, row in own.items()} for name, own in self.values.items()}
        return type(self)(self.times[steps], values, self.months[steps], self.day_ends[steps], self.outages[steps])

    def followed_by(self, other: Self) -> Self:
        values = {
            name: {key: np.concatenate([row, other.values[name][key]]) for key, row in own.items()}
            for name, own in self.values.items()
        }
        months, day_ends = np.append(self.months, other.months), np.append(self.day_ends, other.day_ends)
        outages = np.append(self.outages, other.outages)
        return type(self)(self.times.append(other.times), values, months, day_ends, outages)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The conditions in each of some scenarios."""

    members: tuple[Conditions, ...]
    weights: Floats

    @classmethod
    def certain(cls, conditions: Conditions) -> Self:
        return cls((conditions,), np.ones(1))

    def mean(self) -> Conditions:
        values = {
            name: {key: self.weights @ [each.values[name][key] for each in self.members] for key in own}
            for name, own in self.members[0].values.items()
        }
        return replace(self.members[0], values=values)
