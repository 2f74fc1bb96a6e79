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
    """A batch of disturbances of one duration. The first axis of each array runs over the events."""

    #: Of shape (events, load steps): when in seconds, at which bus by its number, and by how many kW the load rises.
    times: Floats
    buses: Ints
    sizes: Floats
    #: Of shape (events,): the factor on the gains and limits of the PV units.
    pv_share: Floats
    #: Of shape (events, channels): the delay of each of `System.channels`, in seconds.
    delays: Floats
    #: Of shape (events, steps): further load in kW, at the first load step's bus.
    wander: Floats

    def __len__(self) -> int:
        return len(self.pv_share)

    def __getitem__(self, chosen: Ints | slice) -> Self:
        return type(self)(*(array[chosen] for array in vars(self).values()))

    @property
    def steps(self) -> int:
        """The number of time steps in an event."""
        return self.wander.shape[1]

    def having(self, **values: Floats | Ints | float) -> Self:
        """Return the events with some of their arrays set to these values."""
        arrays = {key: np.broadcast_to(value, getattr(self, key).shape) for key, value in values.items()}
        return replace(self, **arrays)


def held_out(period: Literal["validation", "test"]) -> np.random.Generator:
    """Return the random generator of validation or test events, which is the same for every model and seed."""
    return np.random.default_rng([0, 0, 2 if period == "validation" else 3])


def draw_events(system: System, count: int, random: np.random.Generator, seconds: float | None = None) -> Events:
    """Draw events from the ranges in `system.events`.

    `seconds` replaces the duration given there, and leaves the load steps where they are.
    """
    from scipy.signal import lfilter

    ranges, shape = system.events, (count, system.events.steps)
    duration_s = ranges.duration.total_seconds()
    times = duration_s * random.uniform(_FIRST_STEP[1], 0.9, shape)
    times[:, 0] = duration_s * random.uniform(*_FIRST_STEP, count)
    buses = random.integers(len(system.buses), size=shape)
    sizes = random.uniform(*ranges.size, shape)
    delays = np.tile([channel.delay.total_seconds() for _, channel in system.channels], (count, 1))
    if ranges.delay:
        delays[:] = random.uniform(ranges.delay[0].total_seconds(), ranges.delay[1].total_seconds(), (count, 1))
    pv_share = random.uniform(*ranges.pv_share, count)
    steps = round((seconds or duration_s) / system.step_s)
    wander = np.broadcast_to(0.0, (count, steps))
    if ranges.wander:
        # A first-order autoregression, whose standard deviation settles at `ranges.wander`.
        kept = np.exp(-system.step / ranges.wander_time)
        wander = lfilter([ranges.wander * np.sqrt(1 - kept**2)], [1, -kept], random.standard_normal((count, steps)))
    return Events(times=times, buses=buses, sizes=sizes, pv_share=pv_share, delays=delays, wander=wander)
