"""The simulation of a system's frequency over many events at once.

The linear part is stepped exactly, and controllers, limits and channels are sampled. Powers are in kW and frequencies
in Hz, both as deviations from the operating point. A listener is an inverter that gets the frequency over a channel.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.limits import UNLIMITED, clip
from gridcore.dynamics.events import Events
from gridcore.dynamics.linear import LinearModel, sampled
from gridcore.dynamics.system import System

#: A delay compensator. It takes the listeners' newest samples and their ages in seconds, and returns the frequencies
#: that they act on. All have the shape (events, listeners).
Compensate = Callable[[Floats, Floats], Floats]
#: A secondary controller. It returns the set-points in kW, of shape (events, `secondary.units`).
Control = Callable[["Simulation"], Floats]
#: A run that has lost its stability is held within this many Hz, so that it stays a number.
_LOST = 1e3


class Simulation:
    """A batch of events in progress, which `advance` takes one step further.

    A secondary controller is handed this object. It finds its measurement in the last column of `samples`, and its
    previous set-points in `setpoints`. `seed` drives the channels' jitter, dropout and noise.
    """

    def __init__(self, system: System, events: Events, seed: int = 0) -> None:
        self.system, self.events = system, events
        self.model = LinearModel(system)
        #: How many steps have been taken.
        self.step = 0
        self._random = np.random.default_rng(seed)
        count, units = len(events), list(system.units.values())
        self._step_matrix = np.hstack(sampled(self.model.by_state, self.model.by_input, system.step_s)).T

        def parameter(key: str) -> Floats:
            """Return a parameter of every unit. Those without it have NaN."""
            return np.array([getattr(unit, key, np.nan) for unit in units], dtype=float)

        share = np.where([unit.scales_with_pv_share for unit in units], events.pv_share[:, None], 1.0)
        self._kp, self._ki = share * parameter("kp"), share * parameter("ki")
        self._up, self._down = (share * np.minimum(parameter(key), UNLIMITED) for key in ("up", "down"))
        self._dead_band = parameter("dead_band")
        self._ramp = parameter("ramp_per_second") * system.step_s
        self._linear_cost = parameter("cost") / 3600
        self._quadratic_cost = parameter("quadratic_cost") / 3600
        self._governed = np.array([unit.has_governor for unit in units])
        self._listening = np.flatnonzero([name in system.listeners for name in system.units])
        self._controlled = [
            list(system.units).index(name) for name in (system.secondary.units if system.secondary else ())
        ]
        self._stores = np.flatnonzero([unit.stores_energy for unit in units])
        self._capacity = 3600 * parameter("capacity")[self._stores]  # in kW s
        self._efficiency = parameter("efficiency")[self._stores]

        self._state = np.zeros((count, len(self.model.by_state)))
        self._integrals = np.zeros((count, len(units)))
        self._commands: Floats = np.zeros((count, len(units)))
        self._last_frequencies: Floats = np.zeros((count, len(units)))
        self._loads = np.zeros((count, len(system.buses)))
        self._due = np.ceil(events.times / system.step_s - 1e-9).astype(int)
        self._due_steps = set(self._due.ravel().tolist())
        #: The states of charge, of shape (events, stores).
        self.soc = np.tile(parameter("start_soc")[self._stores], (count, 1))
        #: The secondary controller's last set-points in kW, within its units' limits, of shape (events, units).
        self.setpoints: Floats = np.zeros((count, len(self._controlled)))

        channels = [channel for _, channel in system.channels]
        self._jitter = np.array([channel.jitter / system.step for channel in channels])
        self._dropout = np.array([channel.dropout for channel in channels])
        self._noise = np.array([channel.noise for channel in channels])
        self._delays = events.delays / system.step_s
        #: A ring buffer of the channels' true frequencies, as long as the longest delay.
        self._past = np.zeros((int((self._delays + self._jitter).max(initial=0)) + 2, count, len(channels)))
        #: When each of `samples` was taken, in steps.
        self._stamps = -self._delays - self._jitter - 1
        #: Of shape (events, channels): the newest sample that has arrived.
        self.samples = np.zeros((count, len(channels)))
        self._measure()

    @property
    def frequencies(self) -> Floats:
        """Each bus's deviation from the nominal frequency in Hz, of shape (events, buses)."""
        return self._state[:, : self._loads.shape[1]]

    @property
    def powers(self) -> Floats:
        """Each unit's deviation from its operating point in kW, of shape (events, units)."""
        return self._state[:, self.model.powers]

    @property
    def ages(self) -> Floats:
        """How long ago each sample was taken, in seconds."""
        return (self.step - self._stamps) * self.system.step_s

    @property
    def mean_frequency(self) -> Floats:
        """The frequency deviation of the centre of inertia in Hz, of shape (events,)."""
        return self.frequencies @ (self.model.masses / self.model.masses.sum())

    @property
    def cost_rate(self) -> Floats:
        """What all units' regulation costs per second, of shape (events,)."""
        powers = self.powers
        return np.abs(powers) @ self._linear_cost + powers**2 @ self._quadratic_cost

    def command(self, setpoints: Floats) -> None:
        """Give the secondary controller's units new set-points in kW, which are clipped to their limits."""
        self.setpoints = clip(setpoints, -self._down[:, self._controlled], self._up[:, self._controlled])

    def advance(self, used: Floats | None = None) -> None:
        """Take a step in which the listeners act on the frequencies `used`, or else on their samples."""
        step_s, powers_before = self.system.step_s, self.powers
        events = np.arange(len(self.events))
        if self.step in self._due_steps:
            load_steps = np.where(self._due == self.step, self.events.sizes, 0.0)
            np.add.at(self._loads, (events[:, None], self.events.buses), load_steps)
        loads = self._loads.copy()
        loads[events, self.events.buses[:, 0]] += self.events.wander[:, self.step]

        # A governor is not sampled, so it gets the frequency extrapolated to the step's middle.
        frequencies = self.frequencies[:, self.model.unit_buses]
        sensed = np.where(self._governed, 1.5 * frequencies - 0.5 * self._last_frequencies, 0.0)
        self._last_frequencies = frequencies
        sensed[:, self._listening] = self.samples[:, : len(self._listening)] if used is None else used
        error = sensed - clip(sensed, -self._dead_band, self._dead_band)
        wanted = -self._kp * error - self._ki * (self._integrals + error * step_s / 2)
        wanted[:, self._controlled] += self.setpoints
        commands = clip(clip(wanted, self._commands - self._ramp, self._commands + self._ramp), *self._limits())
        # An integral stops where it would push further against a limit.
        self._integrals += np.where((wanted - commands) * error >= 0, error * step_s, 0.0)
        self._commands = commands
        self._state = np.hstack([self._state, commands, loads]) @ self._step_matrix
        if np.abs(self.frequencies).max() > _LOST:
            self._state /= np.maximum(np.abs(self.frequencies).max(axis=1, keepdims=True) / _LOST, 1)
        if len(self._stores):
            mean = (powers_before + self.powers)[:, self._stores] / 2
            from_cells = np.where(mean > 0, mean / self._efficiency, mean * self._efficiency)
            self.soc = self.soc - from_cells * step_s / self._capacity
        self.step += 1
        self._measure()

    def _limits(self) -> tuple[Floats, Floats]:
        """Return the lowest and the highest command of each unit."""
        if not len(self._stores):
            return -self._down, self._up
        # A store eases off slowly enough for its lags not to carry it past empty or full.
        per_soc = self._capacity / (4 * (self.model.lags[self._stores] + self.system.step_s))
        down, up, stores = self._down.copy(), self._up.copy(), self._stores
        down[:, stores] = clip((1 - self.soc) * per_soc, 0, down[:, stores])
        up[:, stores] = clip(self.soc * per_soc * self._efficiency, 0, up[:, stores])
        return -down, up

    def _measure(self) -> None:
        """Let each channel deliver a delayed sample, unless it is lost or older than the one that it last gave."""
        shape, length = self.samples.shape, len(self._past)
        self._past[self.step % length] = self.frequencies[:, self.model.channel_buses]
        stamps = self.step - self._delays - self._jitter * self._random.random(shape)
        is_new = (stamps > self._stamps) & (self._random.random(shape) >= self._dropout)
        earlier, where = np.floor(stamps).astype(int), np.indices(shape, sparse=True)
        first, second = (self._past[(step % length, *where)] for step in (earlier, earlier + 1))
        values = first + (stamps - earlier) * (second - first) + self._noise * self._random.standard_normal(shape)
        self.samples = np.where(is_new, values, self.samples)
        self._stamps = np.where(is_new, stamps, self._stamps)


@dataclass(frozen=True, eq=False)
class Trace:
    """The course of some simulated events, in arrays of shape (events, steps, ...) as of each step's start.

    The fields have the meanings and units of `Simulation`'s. Frequencies are deviations from the nominal one, in Hz.
    """

    step_s: float
    frequencies: Floats
    mean_frequency: Floats
    powers: Floats
    soc: Floats
    cost_rate: Floats
    #: For each listener: its bus's frequency, its newest sample, that sample's age, and what it acted on.
    true: Floats
    samples: Floats
    ages: Floats
    used: Floats

    @property
    def compensation_error(self) -> Floats:
        """The integral of the absolute error in what each listener acted on, in Hz s, of shape (events, listeners)."""
        return np.abs(self.used - self.true).sum(axis=1, dtype=float) * self.step_s

    @property
    def nadir(self) -> Floats:
        """The mean frequency's furthest deviation in each event, with its sign, in Hz."""
        return self.mean_frequency[np.arange(len(self.true)), np.abs(self.mean_frequency).argmax(axis=1)]

    def settled_at(self, band: float) -> Floats:
        """Return from which second on the mean frequency stays within `band` Hz of its mean over the last second."""
        final = self.mean_frequency[:, -max(round(1 / self.step_s), 1) :].mean(axis=1, keepdims=True)
        is_outside = np.abs(self.mean_frequency - final) > band
        return np.where(is_outside, np.arange(1, is_outside.shape[1] + 1), 0).max(axis=1) * self.step_s


def simulate(
    system: System, events: Events, compensate: Compensate | None = None, control: Control | None = None, seed: int = 0
) -> Trace:
    """Run the events to their end, with any delay compensator and secondary controller in the loop."""
    run, listeners = Simulation(system, events, seed), len(system.listeners)
    period = system.secondary.period // system.step if system.secondary else 1
    records: list[Floats] = []
    for step in range(events.steps):
        if control and not step % period:
            run.command(control(run))
        samples, ages = run.samples[:, :listeners], run.ages[:, :listeners]
        used = compensate(samples, ages) if compensate else samples
        true = run.frequencies[:, run.model.channel_buses[:listeners]]
        # In the order of the fields of `Trace`.
        now = run.frequencies, run.mean_frequency, run.powers, run.soc, run.cost_rate, true, samples, ages, used
        if not records:
            records = [np.empty((events.steps, *values.shape), dtype=np.float32) for values in now]
        for record, values in zip(records, now, strict=True):
            record[step] = values
        run.advance(used)
    return Trace(system.step_s, *(record.swapaxes(0, 1) for record in records))
