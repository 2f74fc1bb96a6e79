"""Probability distributions with which a user states a forecast's uncertainty, in place of past errors."""

from typing import Any, Literal, Self

from pydantic import model_validator

from gridcore.base.clock import HOUR
from gridcore.base.settings import Duration, NonNegative, Positive, Settings

_KEYS = {
    "normal": {"spread"},
    "beta": {"spread", "capacity"},
    "weibull": {"capacity", "shape", "cut_in", "rated", "cut_out"},
}


class Distribution(Settings):
    """The distribution of a column's value in each step. Its mean is the forecast.

    `normal` is cut off at 0, `beta` lies between 0 and `capacity`, and `weibull` is the power of a wind turbine at a
    Weibull-distributed wind speed.
    """

    name: Literal["normal", "beta", "weibull"]
    #: The standard deviation, as a share of the forecast.
    spread: NonNegative = 0.1
    #: The highest possible value, in the unit of the column.
    capacity: Positive | None = None
    #: The shape parameter of the wind speed's Weibull distribution.
    shape: Positive = 2.0
    #: Wind speeds in m/s. The turbine's power rises linearly from `cut_in` to `rated`, and is 0 above `cut_out`.
    cut_in: NonNegative = 3.0
    rated: Positive = 12.0
    cut_out: Positive = 25.0
    #: Over this time, the correlation between steps falls to 1/e. At 0 they are independent.
    persistence: Duration = 4 * HOUR

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if unused := sorted(self.model_fields_set - _KEYS[self.name] - {"name", "persistence"}):
            raise ValueError(f"{self.name} has no {unused[0]}; its keys are {', '.join(sorted(_KEYS[self.name]))}")
        if self.capacity is None and self.name != "normal":
            raise ValueError(f"{self.name} needs the plant's capacity, like {{name: {self.name}, capacity: 30}}")
        if not self.cut_in < self.rated < self.cut_out:
            raise ValueError("cut_in, rated and cut_out must rise in that order")
        return self
