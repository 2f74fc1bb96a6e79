"""How a user with no history says how uncertain a forecast is. Values are in the units of its column."""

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
    """Its mean in each step is the forecast."""

    name: Literal["normal", "beta", "weibull"]
    #: The standard deviation, as a share of the forecast.
    spread: NonNegative = 0.1
    #: The highest value.
    capacity: Positive | None = None
    #: Of the wind speed.
    shape: Positive = 2.0
    #: In m/s. The turbine's power rises in a line from the first to the second, and stops at the third.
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
