"""What happens to a system: load steps, a wandering load, and the PV share and the delays at the time."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from gridcore.base.arrays import Floats, Ints
from gridcore.dynamics.system import System

#: The first load step falls between these shares of an event, and any others after it.
_FIRST_STEP = (0.05, 0.1)


@dataclass(frozen=True, eq=False)
class Events:
    """Events of one length, along the first axis."""

    #: Of shape (events, load steps): when in seconds, at which bus by its number, and by how many kW the load rises.
    times: Floats
    buses: Ints
    sizes: Floats
    pv_share: Floats
    #: Of shape (events, channels), in seconds.
    delays: Floats
    #: Of shape (events, steps): further load at the first load step's bus.
    wander: Floats

    def __len__(self) -> int:
        return len(self.pv_share)

    def __getitem__(self, chosen: Ints | slice) -> Self:
        return type(self)(*(own[chosen] for own in vars(self).values()))

    @property
    def steps(self) -> int:
        return self.wander.shape[1]

    def having(self, **values: Floats | Ints | float) -> Self:
        """Return the events with some of their arrays set to these values."""
        return replace(self, **{key: np.broadcast_to(own, getattr(self, key).shape) for key, own in values.items()})


def held_out(period: Literal["validation", "test"]) -> np.random.Generator:
    """Return the source of a period's events. It is the same for every model and seed, and no training draws on it."""
    return np.random.default_rng([0, 0, 2 if period == "validation" else 3])


def draw_events(system: System, count: int, random: np.random.Generator, seconds: float | None = None) -> Events:
    """`seconds` is in place of the system's own duration, and leaves the load steps where they are."""
    from scipy.signal import lfilter

    ranges, shape = system.events, (count, system.events.steps)
    usual = ranges.duration.total_seconds()
    times = usual * random.uniform(_FIRST_STEP[1], 0.9, shape)
    times[:, 0] = usual * random.uniform(*_FIRST_STEP, count)
    buses, sizes = random.integers(len(system.buses), size=shape), random.uniform(*ranges.size, shape)
    delays = np.tile([own.delay.total_seconds() for _, own in system.channels], (count, 1))
    if ranges.delay:
        delays[:] = random.uniform(ranges.delay[0].total_seconds(), ranges.delay[1].total_seconds(), (count, 1))
    shares, steps = random.uniform(*ranges.pv_share, count), round((seconds or usual) / system.step_s)
    wander = np.broadcast_to(0.0, (count, steps))
    if ranges.wander:
        kept = np.exp(-system.step / ranges.wander_time)
        wander = lfilter([ranges.wander * np.sqrt(1 - kept**2)], [1, -kept], random.standard_normal((count, steps)))
    return Events(times, buses, sizes, shares, delays, wander)
