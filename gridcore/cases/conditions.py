"""What the devices face over some steps: the value of every signal, measured or forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Conditions:
    """The values of all signals of a case over consecutive steps. Every array has the shape (steps,).

    Its length is the number of steps, and a slice of it holds those steps.
    """

    #: The start of each step.
    times: pd.DatetimeIndex
    #: By device name and key, such as `values["grid"]["buy_price"]`, in the case's units. Timetables are here too.
    values: Mapping[str, Mapping[str, Floats]]
    #: The calendar month of each step, as 202011.
    months: Ints
    #: Whether a step is the last of its calendar day.
    day_ends: Bools
    #: The index of the branch that is out in each step, or `INTACT`.
    outages: Ints

    def __len__(self) -> int:
        return len(self.months)

    def __getitem__(self, steps: slice | Ints) -> Self:
        values = {name: {key: row[steps] for key, row in signals.items()} for name, signals in self.values.items()}
        return type(self)(self.times[steps], values, self.months[steps], self.day_ends[steps], self.outages[steps])

    def followed_by(self, other: Self) -> Self:
        """Return these conditions with the steps of `other` appended."""
        values = {
            name: {key: np.concatenate([row, other.values[name][key]]) for key, row in signals.items()}
            for name, signals in self.values.items()
        }
        months, day_ends = np.append(self.months, other.months), np.append(self.day_ends, other.day_ends)
        outages = np.append(self.outages, other.outages)
        return type(self)(self.times.append(other.times), values, months, day_ends, outages)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Weighted scenarios of the same steps, each as the conditions that the devices would face."""

    members: tuple[Conditions, ...]
    #: The probability of each member. They add up to 1.
    weights: Floats

    @classmethod
    def certain(cls, conditions: Conditions) -> Self:
        """Return the ensemble whose only scenario is these conditions."""
        return cls((conditions,), np.ones(1))

    def mean(self) -> Conditions:
        """Return the weighted mean of every signal. Times and outages are those of the first member."""
        values = {
            name: {key: self.weights @ [member.values[name][key] for member in self.members] for key in signals}
            for name, signals in self.members[0].values.items()
        }
        return replace(self.members[0], values=values)
