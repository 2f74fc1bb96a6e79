"""A gas network in steady state: the pipe flows and node pressures that follow from the gas injected at its nodes.

Gas flow is measured as power, by its heating value, in the case's power unit. Pressures are absolute, in bar.
"""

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
    """A pipe between two nodes, as a case lists it. `friction` is its Darcy friction factor."""

    start: Name = Field(alias="from")
    end: Name = Field(alias="to")
    length_km: Positive
    diameter_m: Annotated[Positive, Field(le=5)]
    friction: Positive = 0.01


class Pressures(Settings):
    """The pressure limits of one node, in bar. They replace those of the network."""

    min_pressure: NonNegative | None = None
    max_pressure: Positive | None = None


class GasSettings(Settings):
    """The `gas_network` section of a case."""

    carrier: Carrier = "gas"
    #: The limits on the absolute pressure at every node, in bar.
    min_pressure: NonNegative = 1.0
    max_pressure: Positive
    #: The nodes that have other limits.
    nodes: dict[Name, Pressures] = {}  # noqa: RUF012
    pipes: Annotated[tuple[GasPipe, ...], Field(min_length=1)]
    #: In MJ per kg.
    heating_value: Positive = 47.0
    #: The speed of sound in the gas, in m/s.
    sound_speed: Positive = 350.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        for pipe in self.pipes:
            if pipe.start == pipe.end:
                raise ValueError(f'both ends of a pipe are at node "{pipe.start}"')
        return self


class GasFlow(NamedTuple):
    """The solution of a gas network for several states."""

    #: The flow from each pipe's start to its end, of shape (states, pipes).
    flows: Floats
    #: The squared pressures, of shape (states, nodes). One is negative where the pipes cannot carry the gas at all.
    squares: Floats
    #: The derivatives of `squares` by each node's injection, of shape (states, nodes, nodes), if they were asked for.
    slopes: Floats | None

    @property
    def pressures(self) -> Floats:
        return np.sqrt(np.maximum(self.squares, 0))


@dataclass(frozen=True, eq=False)
class GasNetwork:
    """Pipes and compressors between nodes. The pipes store no gas, so there is no linepack.

    Each pipe follows the Weymouth equation, `p[from] ** 2 - p[to] ** 2 = resistance * flow * abs(flow)`.
    """

    carrier: str
    nodes: tuple[str, ...]
    #: For each node, the number of the part of the network that pipes alone connect. Compressors lie between parts.
    part: Ints
    min_pressure: Floats
    max_pressure: Floats
    #: The incidence matrix, of shape (pipes, nodes): 1 at a pipe's start, and -1 at its end.
    across: Floats
    resistance: Floats
    #: For each compressor, its inlet node, its outlet node and the square of its largest pressure ratio.
    compressors: tuple[tuple[int, int, float], ...]
    #: Turns injections into flows that balance every node, of shape (pipes, nodes).
    _through: Floats
    #: A basis of the flows that circulate in loops, of shape (pipes, loops).
    _loops: Floats

    @classmethod
    def of(cls, settings: GasSettings, compressors: dict[str, Compressor], unit_mw: float) -> Self:
        """Build the network of a case whose power unit is `unit_mw` MW."""
        links = [(pipe.start, pipe.end) for pipe in settings.pipes]
        ends = [*links, *((compressor.start, compressor.end) for compressor in compressors.values())]
        nodes = list(dict.fromkeys(node for link in ends for node in link))
        if unknown := sorted(settings.nodes.keys() - set(nodes)):
            raise CaseError(f'gas_network.nodes: no pipe reaches "{unknown[0]}"; {suggestion(unknown[0], nodes)}')
        part = parts(nodes, links)
        for name, compressor in compressors.items():
            if part[compressor.start] == part[compressor.end]:
                raise CaseError(
                    f'devices.{name}: pipes alone also join "{compressor.start}" and "{compressor.end}", '
                    "so it would blow in a circle"
                )
        limits = [settings.nodes.get(node, Pressures()) for node in nodes]
        lowest = np.array(
            [settings.min_pressure if limit.min_pressure is None else limit.min_pressure for limit in limits]
        )
        highest = np.array([limit.max_pressure or settings.max_pressure for limit in limits])
        if (lowest > highest).any():
            raise CaseError(
                f'gas_network: at "{nodes[(lowest > highest).argmax()]}", min_pressure is above max_pressure'
            )
        across = np.array([[(node == start) - (node == end) for node in nodes] for start, end in links], dtype=float)
        bar_per_power = settings.sound_speed * unit_mw / settings.heating_value / 1e5
        resistance = []
        for pipe in settings.pipes:
            area_m2 = math.pi * pipe.diameter_m**2 / 4
            resistance.append(pipe.friction * 1e3 * pipe.length_km / pipe.diameter_m * (bar_per_power / area_m2) ** 2)
        return cls(
            carrier=settings.carrier,
            nodes=tuple(nodes),
            part=np.array(list(part.values())),
            min_pressure=lowest,
            max_pressure=highest,
            across=across,
            resistance=np.array(resistance),
            compressors=tuple(
                (nodes.index(compressor.start), nodes.index(compressor.end), compressor.max_ratio**2)
                for compressor in compressors.values()
            ),
            _through=np.linalg.pinv(across.T),
            _loops=null_space(across.T),
        )

    def solve(self, fed: Floats, *, with_slopes: bool = False) -> GasFlow:
        """Solve for the injections `fed`, of shape (states, nodes), by Newton's method on the loop flows.

        The injections fix only the differences of the squared pressures. The pressures are put as high as their upper
        limits and the compressors allow.
        """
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
        """Return the squared pressures, each part raised as far as its limits and its feeding compressors allow."""
        states, headroom = np.arange(len(levels)), -levels
        headroom[..., 0] += self.max_pressure**2
        offsets = np.empty((self.part.max() + 1, len(levels), levels.shape[2]))
        for part in range(len(offsets)):
            part_headroom = headroom[:, self.part == part]
            offsets[part] = part_headroom[states, part_headroom[..., 0].argmin(axis=1)]
        # A limit travels through at least one more compressor in each pass, so a pass per part is enough.
        for _ in range(len(offsets)):
            for inlet, outlet, ratio in self.compressors:
                allowed = ratio * (offsets[self.part[inlet]] + levels[:, inlet]) - levels[:, outlet]
                is_lower = allowed[:, 0] < offsets[self.part[outlet], :, 0]
                offsets[self.part[outlet], is_lower] = allowed[is_lower]
        return levels + offsets[self.part].swapaxes(0, 1)

    def residual(self, flow: GasFlow) -> float:
        """Return the largest error in any pipe's equation, as a share of the square of the highest pressure limit."""
        missed = flow.squares @ self.across.T - self.resistance * flow.flows * np.abs(flow.flows)
        return float(np.abs(missed).max() / self.max_pressure.max() ** 2)

    def shortfall(self, flow: GasFlow) -> Floats:
        """Return how far each squared pressure is below its lower limit, of shape (states, nodes).

        It is a share of the square of the highest pressure limit, and negative where the limit is met.
        """
        return (self.min_pressure**2 - flow.squares) / self.max_pressure.max() ** 2
