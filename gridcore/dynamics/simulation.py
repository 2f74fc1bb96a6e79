"""Many events at once, step by step. The linear part is exact, and controllers, limits and channels are sampled."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.limits import UNLIMITED, clip
from gridcore.dynamics.events import Events
from gridcore.dynamics.linear import LinearModel, sampled
from gridcore.dynamics.system import Generator, Pv, Storage, System

#: From the listeners' newest samples and their ages in seconds, each of shape (events, listeners), to what they use.
Compensate = Callable[[Floats, Floats], Floats]
#: Returns the orders, of shape (events, the secondary controller's units).
Control = Callable[["Simulation"], Floats]
#: A run that has lost its stability is held within this many Hz, so that it stays a number.
_LOST = 1e3


class Simulation:
    def __init__(self, system: System, events: Events, seed: int = 0) -> None:
        self.system, self.events, self.model, self.step = system, events, LinearModel(system), 0
        self._random, count, units = np.random.default_rng(seed), len(events), list(system.units.values())
        self._step_matrix = np.hstack(sampled(self.model.by_state, self.model.by_input, system.step_s)).T

        def each(key: str, default: float = np.nan) -> Floats:
            return np.array([getattr(unit, key, default) for unit in units], dtype=float)

        share = np.where([isinstance(unit, Pv) for unit in units], events.pv_share[:, None], 1.0)
        self._kp, self._ki = share * each("kp"), share * each("ki")
        self._up, self._down = (share * np.minimum(each(key), UNLIMITED) for key in ("up", "down"))
        self._dead_band, self._ramp = each("dead_band"), each("ramp_per_second") * system.step_s
        self._costs = each("cost") / 3600, each("quadratic_cost") / 3600
        self._governed = np.array([isinstance(unit, Generator) for unit in units])
        self._listening = np.flatnonzero([name in system.listeners for name in system.units])
        self._ordered = [
            list(system.units).index(name) for name in (system.secondary.units if system.secondary else ())
        ]
        self._stores = np.flatnonzero([isinstance(unit, Storage) for unit in units])
        self._capacity, self._efficiency = 3600 * each("capacity")[self._stores], each("efficiency")[self._stores]

        self._state = np.zeros((count, len(self.model.by_state)))
        self._integrals = np.zeros((count, len(units)))
        self._commands: Floats = np.zeros((count, len(units)))
        self._sensed: Floats = np.zeros((count, len(units)))
        self._loads = np.zeros((count, len(system.buses)))
        self._due = np.ceil(events.times / system.step_s - 1e-9).astype(int)
        self._due_steps = set(self._due.ravel().tolist())
        #: Of shape (events, stores).
        self.soc = np.tile(each("start_soc")[self._stores], (count, 1))
        #: The secondary controller's last orders, within its units' limits.
        self.orders: Floats = np.zeros((count, len(self._ordered)))

        channels = [own for _, own in system.channels]
        self._jitter = np.array([own.jitter / system.step for own in channels])
        self._dropout, self._noise = (np.array([getattr(own, key) for own in channels]) for key in ("dropout", "noise"))
        self._delays = events.delays / system.step_s
        self._past = np.zeros((int((self._delays + self._jitter).max(initial=0)) + 2, count, len(channels)))
        self._stamps = -self._delays - self._jitter - 1
        #: Of shape (events, channels): the newest sample that has arrived.
        self.samples = np.zeros((count, len(channels)))
        self._measure()

    @property
    def frequencies(self) -> Floats:
        """Of shape (events, buses)."""
        return self._state[:, : self._loads.shape[1]]

    @property
    def powers(self) -> Floats:
        return self._state[:, self.model.powers]

    @property
    def ages(self) -> Floats:
        """How long ago each sample was taken, in seconds."""
        return (self.step - self._stamps) * self.system.step_s

    @property
    def mean_frequency(self) -> Floats:
        """That of the centre of inertia."""
        return self.frequencies @ (self.model.masses / self.model.masses.sum())

    @property
    def cost_rate(self) -> Floats:
        powers = self.powers
        return np.abs(powers) @ self._costs[0] + powers**2 @ self._costs[1]

    def order(self, orders: Floats) -> None:
        self.orders = clip(orders, -self._down[:, self._ordered], self._up[:, self._ordered])

    def advance(self, used: Floats | None = None) -> None:
        """Take a step in which the listeners act on `used`, or else on their samples."""
        step_s, before, events = self.system.step_s, self.powers, np.arange(len(self.events))
        if self.step in self._due_steps:
            np.add.at(self._loads, (events[:, None], self.events.buses), self.events.sizes * (self._due == self.step))
        loads = self._loads.copy()
        loads[events, self.events.buses[:, 0]] += self.events.wander[:, self.step]

        # A governor is not sampled, so it gets the frequency of the step's middle.
        own = self.frequencies[:, self.model.unit_buses]
        sensed, self._sensed = (1.5 * own - 0.5 * self._sensed) * self._governed, own
        sensed[:, self._listening] = self.samples[:, : len(self._listening)] if used is None else used
        error = sensed - clip(sensed, -self._dead_band, self._dead_band)
        wanted = -self._kp * error - self._ki * (self._integrals + error * step_s / 2)
        wanted[:, self._ordered] += self.orders
        commands = clip(clip(wanted, self._commands - self._ramp, self._commands + self._ramp), *self._limits())
        # An integral stops where it would push further against a limit.
        self._integrals += error * step_s * ((wanted - commands) * error >= 0)
        self._commands, self._state = commands, np.hstack([self._state, commands, loads]) @ self._step_matrix
        if np.abs(self.frequencies).max() > _LOST:
            self._state /= np.maximum(np.abs(self.frequencies).max(axis=1, keepdims=True) / _LOST, 1)
        if len(self._stores):
            mean = (before + self.powers)[:, self._stores] / 2
            self.soc = (
                self.soc
                - np.where(mean > 0, mean / self._efficiency, mean * self._efficiency) * step_s / self._capacity
            )
        self.step += 1
        self._measure()

    def _limits(self) -> tuple[Floats, Floats]:
        if not len(self._stores):
            return -self._down, self._up
        # A store eases off slowly enough for its lags not to carry it past empty or full.
        per_soc = self._capacity / (4 * (self.model.lags[self._stores] + self.system.step_s))
        down, up, stores = self._down.copy(), self._up.copy(), self._stores
        down[:, stores] = clip((1 - self.soc) * per_soc, 0, down[:, stores])
        up[:, stores] = clip(self.soc * per_soc * self._efficiency, 0, up[:, stores])
        return -down, up

    def _measure(self) -> None:
        shape, length = self.samples.shape, len(self._past)
        self._past[self.step % length] = self.frequencies[:, self.model.channel_buses]
        stamps = self.step - self._delays - self._jitter * self._random.random(shape)
        is_new = (stamps > self._stamps) & (self._random.random(shape) >= self._dropout)
        earlier, where = np.floor(stamps).astype(int), np.indices(shape, sparse=True)
        first, second = (self._past[(each % length, *where)] for each in (earlier, earlier + 1))
        values = first + (stamps - earlier) * (second - first) + self._noise * self._random.standard_normal(shape)
        self.samples, self._stamps = np.where(is_new, values, self.samples), np.where(is_new, stamps, self._stamps)


@dataclass(frozen=True, eq=False)
class Trace:
    """Arrays of shape (events, steps, ...), as of each step's start. Frequencies count from the nominal one."""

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
        """Of shape (events, listeners), in Hz s."""
        return np.abs(self.used - self.true).sum(axis=1, dtype=float) * self.step_s

    @property
    def nadir(self) -> Floats:
        """The mean frequency's furthest departure."""
        return self.mean_frequency[np.arange(len(self.true)), np.abs(self.mean_frequency).argmax(axis=1)]

    def settled_at(self, band: float) -> Floats:
        """Return from when on the mean frequency stays within a band around its mean over the last second."""
        final = self.mean_frequency[:, -max(round(1 / self.step_s), 1) :].mean(axis=1, keepdims=True)
        is_outside = np.abs(self.mean_frequency - final) > band
        return (is_outside * np.arange(1, is_outside.shape[1] + 1)).max(axis=1) * self.step_s


def simulate(
    system: System, events: Events, compensate: Compensate | None = None, control: Control | None = None, seed: int = 0
) -> Trace:
    run, listeners = Simulation(system, events, seed), len(system.listeners)
    period = system.secondary.period // system.step if system.secondary else 1
    records: list[Floats] = []
    for step in range(events.steps):
        if control and not step % period:
            run.order(control(run))
        samples, ages = run.samples[:, :listeners], run.ages[:, :listeners]
        used, true = (
            compensate(samples, ages) if compensate else samples,
            run.frequencies[:, run.model.channel_buses[:listeners]],
        )
        now = run.frequencies, run.mean_frequency, run.powers, run.soc, run.cost_rate, true, samples, ages, used
        records = records or [np.empty((events.steps, *each.shape), dtype=np.float32) for each in now]
        for record, each in zip(records, now, strict=True):
            record[step] = each
        run.advance(used)
    return Trace(system.step_s, *(record.swapaxes(0, 1) for record in records))
