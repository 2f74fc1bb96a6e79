"""A gas network in steady state: the flows and pressures that go with what is fed at its nodes."""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.linalg import null_space

from gridcore.base.arrays import Floats, Ints
from gridcore.base.settings import Name, NonNegative, Positive, Settings
from gridcore.devices import Compressor
from gridcore.devices.base import Carrier
from gridcore.errors import CaseError, suggestion
from gridcore.networks.topology import parts

_ITERATIONS = 100


class GasPipe(Settings):
    start: Name = Field(alias="from")
    end: Name = Field(alias="to")
    length_km: Positive
    diameter_m: Annotated[Positive, Field(le=5)]
    friction: Positive = 0.01


class Pressures(Settings):
    min_pressure: NonNegative | None = None
    max_pressure: Positive | None = None


class GasSettings(Settings):
    carrier: Carrier = "gas"
    #: Absolute, in bar, like the next.
    min_pressure: NonNegative = 1.0
    max_pressure: Positive
    #: Those with limits of their own.
    nodes: dict[Name, Pressures] = {}  # noqa: RUF012
    pipes: Annotated[tuple[GasPipe, ...], Field(min_length=1)]
    #: In MJ per kg, and in m/s.
    heating_value: Positive = 47.0
    sound_speed: Positive = 350.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        for pipe in self.pipes:
            if pipe.start == pipe.end:
                raise ValueError(f'both ends of a pipe are at node "{pipe.start}"')
        return self


class GasFlow(NamedTuple):
    """Solved states along the first axis."""

    flows: Floats
    #: The squares of the pressures. One is negative where the pipes cannot carry the gas at all.
    squares: Floats
    #: Of shape (states, nodes, nodes): how they move with what is fed, if that was asked for.
    slopes: Floats | None

    @property
    def pressures(self) -> Floats:
        return np.sqrt(np.maximum(self.squares, 0))


@dataclass(frozen=True, eq=False)
class GasNetwork:
    """Pipes follow `p[from] ** 2 - p[to] ** 2 = resistance * flow * abs(flow)`, and hold no gas."""

    carrier: str
    nodes: tuple[str, ...]
    #: For each node, the part that pipes join it to. Compressors lie between parts.
    part: Ints
    min_pressure: Floats
    max_pressure: Floats
    #: Of shape (pipes, nodes): 1 at the start, and -1 at the end.
    across: Floats
    resistance: Floats
    #: Each has its inlet, its outlet and the square of its largest ratio.
    compressors: tuple[tuple[int, int, float], ...]
    _through: Floats
    _loops: Floats

    @classmethod
    def of(cls, settings: GasSettings, compressors: dict[str, Compressor], unit_mw: float) -> Self:
        links = [(pipe.start, pipe.end) for pipe in settings.pipes]
        ends = [*links, *((own.start, own.end) for own in compressors.values())]
        nodes = list(dict.fromkeys(node for link in ends for node in link))
        for node in sorted(settings.nodes.keys() - set(nodes)):
            raise CaseError(f'gas_network.nodes: no pipe reaches "{node}"; {suggestion(node, nodes)}')
        part = parts(nodes, links)
        for name, own in compressors.items():
            if part[own.start] == part[own.end]:
                raise CaseError(
                    f'devices.{name}: pipes alone also join "{own.start}" and "{own.end}", so it would blow in a circle'
                )
        limits = [settings.nodes.get(node, Pressures()) for node in nodes]
        lowest = np.array([settings.min_pressure if own.min_pressure is None else own.min_pressure for own in limits])
        highest = np.array([own.max_pressure or settings.max_pressure for own in limits])
        if (lowest > highest).any():
            raise CaseError(
                f'gas_network: at "{nodes[(lowest > highest).argmax()]}", min_pressure is above max_pressure'
            )
        across = np.array([[(node == start) - (node == end) for node in nodes] for start, end in links], dtype=float)
        bar_per_power = settings.sound_speed * unit_mw / settings.heating_value / 1e5
        resistance = [
            own.friction
            * 1e3
            * own.length_km
            / own.diameter_m
            * (bar_per_power / (math.pi * own.diameter_m**2 / 4)) ** 2
            for own in settings.pipes
        ]
        lifts = tuple((nodes.index(own.start), nodes.index(own.end), own.max_ratio**2) for own in compressors.values())
        numbers = np.array(list(part.values()))
        through, loops = np.linalg.pinv(across.T), null_space(across.T)
        return cls(
            settings.carrier,
            tuple(nodes),
            numbers,
            lowest,
            highest,
            across,
            np.array(resistance),
            lifts,
            through,
            loops,
        )

    def solve(self, fed: Floats, *, with_slopes: bool = False) -> GasFlow:
        """`fed` has the shape (states, nodes). Pressures are as high as their limits and the compressors allow."""
        flows, loops = fed @ self._through.T, self._loops

        def stiffness() -> tuple[Floats, Floats]:
            rise = 2 * self.resistance * (np.abs(flows) + 1e-9 * np.abs(flows).max(initial=1e-9))
            return rise, loops.T @ (rise[..., None] * loops)

        for _ in range(_ITERATIONS if loops.size else 0):
            circulating = (self.resistance * flows * np.abs(flows)) @ loops
            change = np.linalg.solve(stiffness()[1], circulating[..., None])[..., 0] @ loops.T
            flows = flows - change
            if np.abs(change).max() <= 1e-10 * np.abs(flows).max():
                break
        # Each node's square is followed, along a last axis, by its slopes.
        levels = ((self.resistance * flows * np.abs(flows)) @ self._through)[..., None]
        if with_slopes:
            rise, around = stiffness()
            moved = self._through - loops @ np.linalg.solve(around, loops.T @ (rise[..., None] * self._through))
            levels = np.concatenate([levels, self._through.T @ (rise[..., None] * moved)], axis=2)
        squares = self._raised(levels)
        return GasFlow(flows, squares[..., 0], squares[..., 1:] if with_slopes else None)

    def _raised(self, levels: Floats) -> Floats:
        """Return the levels plus, for each part, as much as its limits and the compressors that feed it allow."""
        states, room = np.arange(len(levels)), -levels
        room[..., 0] += self.max_pressure**2
        offsets = np.empty((self.part.max() + 1, len(levels), levels.shape[2]))
        for part in range(len(offsets)):
            own = room[:, self.part == part]
            offsets[part] = own[states, own[..., 0].argmin(axis=1)]
        for inlet, outlet, ratio in self.compressors * len(offsets):
            allowed = ratio * (offsets[self.part[inlet]] + levels[:, inlet]) - levels[:, outlet]
            is_lower = allowed[:, 0] < offsets[self.part[outlet], :, 0]
            offsets[self.part[outlet], is_lower] = allowed[is_lower]
        return levels + offsets[self.part].swapaxes(0, 1)

    def residual(self, flow: GasFlow) -> float:
        """Return by how much the worst pipe misses its law, as a share of the highest pressure's square."""
        missed = flow.squares @ self.across.T - self.resistance * flow.flows * np.abs(flow.flows)
        return float(np.abs(missed).max() / self.max_pressure.max() ** 2)

    def shortfall(self, flow: GasFlow) -> Floats:
        """Return how far each square is below its limit, as a share of the highest pressure's square."""
        return (self.min_pressure**2 - flow.squares) / self.max_pressure.max() ** 2
