"""What supplies carriers other than electricity, takes them away, and turns one into another."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.base.settings import Limit, Name, NonNegative, Positive, PositiveShare, Share
from gridcore.devices.base import ELECTRICITY, Carried, Carrier, Port, PowerBounds, refuse_first, register_device
from gridcore.devices.generator import Unit
from gridcore.devices.state import SetPoint
from gridcore.profiles.signals import Intensity, Price, Ratio, Signal, constant_or

#: A forecast of an efficiency can be 0 or less, and is then taken as this.
_LEAST_EFFICIENCY = 0.01


class SourceOrSink(Carried):
    """A place where a carrier other than electricity enters or leaves the case."""

    type = "terminus"

    carrier: Carrier
    #: The most that enters or leaves, in the power unit.
    max_power: Signal | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.carrier == ELECTRICITY:
            raise ValueError("electricity comes from and goes to a grid; this is for other carriers")
        return self

    @property
    def direction(self) -> int:
        """The sign of its power: 1 for a source, and -1 for a sink."""
        return 1

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        most = np.maximum(values.get("max_power", math.inf), 0)
        return (0.0, most) if self.direction > 0 else (most, 0.0)


@register_device
class Supply(SourceOrSink):
    """A source from which a carrier is bought, such as a gas connection."""

    type = "supply"
    known_ahead = ("buy_price",)

    #: Per unit of energy.
    buy_price: Price
    #: Of what is bought, in t/MWh.
    emission_factor: Intensity | None = None


@register_device
class Vent(SourceOrSink):
    """A sink that takes away a carrier's surplus, such as a cooling tower."""

    type = "vent"
    known_ahead = ("sell_price",)

    #: What each unit of energy earns.
    sell_price: Price = Price(value=0.0)

    @property
    def direction(self) -> int:
        return -1


#: A corner of an operating region: the power of the output, and that of the second output.
Corner = tuple[NonNegative, NonNegative]
#: Efficiencies by the share of `max_power`.
PartLoad = Annotated[dict[PositiveShare, Positive], Field(min_length=1, max_length=12)]


class Coupler(Unit):
    """A unit that draws what it delivers from another port. Its powers and costs are those of its output."""

    @property
    def inlet(self) -> Port:
        """The port from which it draws."""
        raise NotImplementedError

    @property
    def by_shares(self) -> dict[Port, float]:
        """Its by-products, as shares of the input, by the port that they feed."""
        return {}

    @property
    def curve(self) -> tuple[Floats, Floats]:
        """The output powers at which its efficiency is known, rising from 0, and the input powers that they take."""
        raise NotImplementedError

    @property
    def polygon(self) -> "Polygon | None":
        """Its operating region, if it has a second output that is chosen freely."""
        return None

    def input_factor(self, values: Mapping[str, Any]) -> Any:
        """Return what the inputs of its `curve` are multiplied by, given its signals."""
        return 1.0

    def input_at(self, output: Any, factor: Any = 1.0) -> tuple[Floats, Floats]:
        """Return the input power for an output power at an `input_factor`, and the curve's slope upward from there."""
        outputs, inputs = self.curve
        piece = np.clip(np.searchsorted(outputs, output, side="right") - 1, 0, len(outputs) - 2)
        slope = (np.diff(inputs) / np.diff(outputs))[piece]
        return factor * (inputs[piece] + slope * (output - outputs[piece])), factor * slope

    def flows(self, output: Any, drawn: Any, extracted: Any = 0.0) -> dict[Port, Any]:
        """Return the power that it feeds at each port, which is negative at the inlet.

        `drawn` is the input that `output` alone takes. `extracted` is the second output of an operating region.
        """
        flows = {self.port: output}
        if polygon := self.polygon:
            flows[polygon.port] = extracted
            drawn = drawn + polygon.input_share * extracted
        return flows | {self.inlet: -drawn} | {port: share * drawn for port, share in self.by_shares.items()}

    @cached_property
    def ports(self) -> tuple[Port, ...]:
        return tuple(self.flows(0.0, 0.0))

    def port_bounds(self, most: Any, values: Mapping[str, Any]) -> dict[Port, Any]:
        """Return the largest flow at each port, with the signs of `flows`, up to an output of `most`."""
        drawn, _ = self.input_at(most, self.input_factor(values))
        return self.flows(most, drawn, self.polygon.corners[:, 1].max() if self.polygon else 0.0)

    def fallback_setpoint(self, *, grid_is_short: bool) -> SetPoint | None:
        return SetPoint(on=True)


class Polygon:
    """The convex operating region of a unit with two outputs: `sides @ (output, extracted) <= limits`.

    `corners` and `sides` have the shape (corners, 2), and the sides are outward normals of length 1. The second output
    feeds `port`, and each unit of it takes `input_share` more input.
    """

    def __init__(self, corners: Floats, port: Port, input_share: float) -> None:
        self.corners, self.port, self.input_share = corners, port, input_share
        edges = np.roll(corners, -1, axis=0) - corners
        # The sign of the area says whether the corners run anticlockwise, and so which normal points outward.
        orientation = np.sign((corners[:, 0] * edges[:, 1] - corners[:, 1] * edges[:, 0]).sum())
        outward = edges[:, ::-1] * [1, -1] * orientation
        self.sides = outward / np.maximum(np.hypot(*outward.T), 1e-300)[:, None]
        self.limits = (self.sides * corners).sum(axis=1)


@register_device
class Converter(Coupler):
    """A unit that turns one carrier into others, such as a boiler, a heat pump or a CHP plant."""

    type = "converter"
    checked = ("efficiency",)

    input: Carrier
    output: Carrier
    #: Where its carriers other than electricity are: one node, or one by carrier.
    node: Name | dict[Carrier, Name] | None = None
    #: Output over input: one figure, one for each of some shares of `max_power`, or one that changes with time.
    efficiency: Annotated[float | dict[float, float] | Ratio, constant_or(Ratio, Positive, PartLoad)]
    #: Further outputs, as shares of the input.
    byproducts: dict[Carrier, Positive] = {}  # noqa: RUF012
    #: For a second output that is chosen freely, the corners of the operating region, under that output's carrier.
    region: Annotated[dict[Carrier, Annotated[tuple[Corner, ...], Field(min_length=3)]], Field(max_length=1)] = {}  # noqa: RUF012
    #: The output that is lost for each unit of the second output, at the same input.
    power_loss: Share = 0.0

    @classmethod
    def expand(cls, value: Any) -> Any:
        try:
            outputs = [float(corner[0]) for corners in value["region"].values() for corner in corners]
            limits = {"min_power": min(outputs), "max_power": max(outputs)}
        except (KeyError, TypeError, ValueError, AttributeError, IndexError):
            return value  # it has no region, or one whose fault is reported later
        if any(value.get(key) is not None for key in limits):
            raise ValueError("its region sets min_power and max_power; leave them out")
        return {**value, **limits}

    @model_validator(mode="after")
    def _check_ports(self) -> Self:
        carriers = [self.input, self.output, *self.byproducts, *self.region]
        if len(set(carriers)) < len(carriers):
            raise ValueError("its input, output and further outputs must differ; a pipe joins two nodes of one carrier")
        if isinstance(self.node, dict) and (unknown := sorted(set(self.node) - set(carriers))):
            raise ValueError(f'node: it has no carrier "{unknown[0]}"')
        if not 0 < self.max_power < math.inf:
            raise ValueError("max_power is required, and is that of its output")
        if self.region and not isinstance(self.efficiency, float):
            raise ValueError("with a region, efficiency is one figure")
        if self.power_loss and not self.region:
            raise ValueError("power_loss is about a region, and it has none")
        if isinstance(self.efficiency, dict) and 1 not in self.efficiency:
            raise ValueError("efficiency must have a figure for full load, like {0.5: 0.3, 1: 0.35}")
        if (np.diff(self.curve[1]) <= 0).any():
            raise ValueError("efficiency rises so fast that more output would take less input")
        if polygon := self.polygon:
            outside = (polygon.corners @ polygon.sides.T - polygon.limits).max(axis=0) > 1e-9 * polygon.corners.max()
            if outside.any() or not polygon.sides.any():
                first, second = (polygon.corners[(outside.argmax() + step) % len(outside)].tolist() for step in (0, 1))
                raise ValueError(
                    f"its region is not a convex polygon at the side from {first} to {second}; list the corners of a "
                    "convex one in their order around it"
                )
        return self

    def check_values(self, values: Mapping[str, Floats], times: pd.DatetimeIndex) -> None:
        efficiency = values["efficiency"]
        refuse_first(efficiency <= 0, "efficiency", efficiency, times, "and must be above 0")
        if np.isnan(efficiency).all():
            raise ValueError("the column of its efficiency has no values")

    def input_factor(self, values: Mapping[str, Any]) -> Any:
        return 1 / np.maximum(values["efficiency"], _LEAST_EFFICIENCY) if isinstance(self.efficiency, Ratio) else 1.0

    def _port(self, carrier: str) -> Port:
        return Port.of(carrier, (self.node.get(carrier) if isinstance(self.node, dict) else self.node) or self.hub)

    @property
    def port(self) -> Port:
        return self._port(self.output)

    @property
    def inlet(self) -> Port:
        return self._port(self.input)

    @property
    def by_shares(self) -> dict[Port, float]:
        return {self._port(carrier): share for carrier, share in self.byproducts.items()}

    @cached_property
    def curve(self) -> tuple[Floats, Floats]:
        stated = 1.0 if isinstance(self.efficiency, Ratio) else self.efficiency  # a series is in `input_factor`
        given = stated if isinstance(stated, dict) else {1.0: stated}
        shares, efficiencies = np.transpose([(0, 1), *sorted(given.items())])
        return shares * self.max_power, shares * self.max_power / efficiencies

    @cached_property
    def polygon(self) -> Polygon | None:
        if not self.region:
            return None
        ((carrier, corners),) = self.region.items()
        return Polygon(np.array(corners), self._port(carrier), self.power_loss * self.curve[1][-1] / self.max_power)

    @property
    def needs_commitment(self) -> bool:
        return super().needs_commitment or bool(self.polygon and self.polygon.limits.min() < 0)


@register_device
class Pipe(Coupler):
    """A one-way link between two nodes of a carrier. Its powers are those that arrive at its end."""

    type = "pipe"

    carrier: Carrier
    start: Name = Field(alias="from")
    end: Name = Field(alias="to")
    #: The share of what is sent that does not arrive.
    loss: Annotated[Share, Field(le=0.5)] = 0.0

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        if self.carrier == ELECTRICITY:
            raise ValueError("electricity runs on the lines of the network")
        if self.start == self.end:
            raise ValueError(f'both ends are at node "{self.start}"')
        return self

    @property
    def port(self) -> Port:
        return Port(self.carrier, self.end)

    @property
    def inlet(self) -> Port:
        return Port(self.carrier, self.start)

    def power_column(self, name: str) -> str:
        return Quantity.DELIVERED.of(name)

    @cached_property
    def curve(self) -> tuple[Floats, Floats]:
        return np.array([0.0, 1.0]), np.array([0.0, 1 / (1 - self.loss)])


@register_device
class Compressor(Pipe):
    """A link that raises the pressure in a gas network. Its `loss` is the gas that it burns."""

    type = "compressor"

    carrier: Carrier = "gas"
    #: The highest ratio of the pressure at its end to that at its start.
    max_ratio: Annotated[Limit, Field(ge=1, le=100)]
