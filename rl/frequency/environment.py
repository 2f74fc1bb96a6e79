"""A system's secondary control as a batched environment, and how any controller of it is scored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.limits import clip
from gridcore.base.settings import Settings
from gridcore.dynamics import Events, Simulation, System, draw_events
from gridcore.dynamics.linear import LinearModel
from gridcore.dynamics.simulation import Control
from gridcore.dynamics.system import Secondary
from gridcore.errors import CaseError
from rl.common.vec_env import Batched

_READINGS = 3
_BOUND = 10.0
#: How much of the way to its share a slower unit is sent in a period.
_HANDOVER = 0.2
#: From this many typical deviations on, a step is fined, as in the paper.
_ALARM, _FINE = 5.0, 1.0


def secondary_of(system: System) -> Secondary:
    if system.secondary is None:
        raise CaseError(f'system "{system.name}" has no secondary, which names the units that a controller orders')
    return system.secondary


class Scales(Settings):
    #: The largest load step, and how far that moves the frequency in a period.
    power: float
    frequency: float
    #: Which of the ordered units has the shortest lags.
    quickest: int

    @classmethod
    def of(cls, system: System) -> "Scales":
        own, model = secondary_of(system), LinearModel(system)
        power = max(*map(abs, system.events.size), 3 * system.events.wander) or 1.0
        quickest = int(model.lags[[list(system.units).index(name) for name in own.units]].argmin())
        return cls(power=power, frequency=power * own.period.total_seconds() / model.masses.sum(), quickest=quickest)


class Panel:
    """What a learned controller sees, and what its actions order. It remembers its last readings and orders."""

    def __init__(self, scales: Scales, events: int, units: int) -> None:
        self._scales, self._readings, self._integral = scales, np.zeros((events, _READINGS)), np.zeros(events)
        self._before: Floats = np.zeros((events, units))

    @staticmethod
    def width(units: int, stores: int) -> int:
        return 2 * _READINGS + 1 + 2 * units + stores

    def view(self, frequency: Floats, orders: Floats, soc: Floats) -> Floats:
        """Call once a period, with the measured departure from the nominal frequency."""
        self._readings = np.column_stack([frequency / self._scales.frequency, self._readings[:, :-1]])
        self._integral = 0.9 * self._integral + 0.1 * self._readings[:, 0]
        changes, self._before = (orders - self._before) / self._scales.power, orders
        # Small departures, which are most of them, get a finer scale too.
        fine = np.arcsinh(20 * np.column_stack([self._readings[:, 0], -np.diff(self._readings), self._integral])) / 2
        figures = [2 * self._readings, fine, orders / self._scales.power, np.arcsinh(10 * changes) / 2, 2 * soc - 1]
        return clip(np.hstack(figures), -_BOUND, _BOUND).astype(np.float32)

    def orders(self, actions: Floats, orders: Floats) -> Floats:
        """The quickest unit's action changes the total order, by up to twice the largest load step and finely near 0.

        Each other unit's is the share of the total that it moves towards, and the quickest takes the rest. So units
        cannot drift into working against each other.
        """
        actions, lead = clip(actions, -1, 1), self._scales.quickest
        change = 2 * self._scales.power * actions[:, lead] * (0.15 + 0.85 * actions[:, lead] ** 2)
        total, shares = orders.sum(axis=1) + change, (actions + 1) / 2
        shares[:, lead] = 0
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
        moved = orders + _HANDOVER * (shares * total[:, None] - orders)
        moved[:, lead] += total - moved.sum(axis=1)
        return moved


class Scores(NamedTuple):
    """For each event."""

    #: The mean absolute departure of the frequency, in Hz, and the largest.
    deviation: Floats
    largest: Floats
    cost: Floats
    #: The cost with the deviation at its price, which every controller is tuned for.
    objective: Floats


def run_period(run: Simulation, orders: Floats) -> tuple[Floats, Floats, Floats]:
    """Return a period's integral of the absolute deviation, its largest deviation, and its cost."""
    system, deviations, costs = run.system, [], []
    run.order(orders)
    for _ in range(min(secondary_of(system).period // system.step, run.events.steps - run.step)):
        run.advance()
        deviations.append(np.abs(run.mean_frequency))
        costs.append(run.cost_rate)
    return np.sum(deviations, axis=0) * system.step_s, np.max(deviations, axis=0), np.sum(costs, axis=0) * system.step_s


def score(system: System, events: Events, control: Control) -> Scores:
    run, periods = Simulation(system, events), []
    while run.step < events.steps:
        periods.append(run_period(run, control(run)))
    deviation, largest, cost = np.array(periods).swapaxes(0, 1)
    objective = secondary_of(system).deviation_cost * deviation.sum(axis=0) + cost.sum(axis=0)
    return Scores(
        deviation.sum(axis=0) / (events.steps * system.step_s), largest.max(axis=0), cost.sum(axis=0), objective
    )


def learned(scales: Scales, act: Callable[[Floats], Floats]) -> Control:
    """Return a controller for one simulation."""
    panels: list[Panel] = []

    def control(run: Simulation) -> Floats:
        panels[:] = panels or [Panel(scales, *run.orders.shape)]
        return panels[0].orders(act(panels[0].view(run.samples[:, -1], run.orders, run.soc)), run.orders)

    return control


class FrequencyEnv(Batched):
    """Events end by their time limit, so their last value is bootstrapped."""

    def __init__(self, system: System, scales: Scales, events: int, seed: int) -> None:
        self._system, self._scales, self._secondary = system, scales, secondary_of(system)
        units, stores = len(self._secondary.units), sum(unit.type == "storage" for unit in system.units.values())
        seen = gymnasium.spaces.Box(-_BOUND, _BOUND, (Panel.width(units, stores),), np.float32)
        super().__init__(events, seen, gymnasium.spaces.Box(-1, 1, (units,), np.float32), seed)

    def reset(self) -> Floats:
        events = draw_events(self._system, self.num_envs, self.random)
        self._run = Simulation(self._system, events, int(self.random.integers(2**63)))
        self._panel = Panel(self._scales, *self._run.orders.shape)
        return self._view()

    def _view(self) -> Floats:
        return self._panel.view(self._run.samples[:, -1], self._run.orders, self._run.soc)

    def advance(self, actions: Floats) -> tuple[Floats, Floats, bool, list[dict[str, Any]]]:
        run, price, size = self._run, self._secondary.deviation_cost, self._scales.frequency
        deviation, largest, cost = run_period(run, self._panel.orders(actions, run.orders))
        loss = (deviation + cost / price) / (size * self._secondary.period.total_seconds())
        has_ended = run.step == run.events.steps
        infos = [{"TimeLimit.truncated": has_ended} for _ in actions]
        # Compressed, so that the wild steps of early training do not drown the fine ones that matter.
        return self._view(), -np.arcsinh(3 * loss) - _FINE * (largest > _ALARM * size), has_ended, infos
