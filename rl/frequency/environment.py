"""A system's secondary control as a batched environment, and how any controller of it is scored.

Powers are in kW and frequencies in Hz, both as deviations from the operating point. A period is the time between two
decisions of the secondary controller.
"""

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

#: How many of its last frequency readings a learned controller sees.
_READINGS = 3
#: Features are clipped to this magnitude.
_BOUND = 10.0
#: How much of the way to its share a slower unit is sent in a period.
_HANDOVER = 0.2
#: A period in which the deviation exceeds `_ALARM` times `FrequencyScales.frequency` loses `_FINE` of its reward.
_ALARM, _FINE = 5.0, 1.0


def secondary_of(system: System) -> Secondary:
    """Return a system's secondary controller, or raise a `CaseError` if it has none."""
    if system.secondary is None:
        raise CaseError(f'system "{system.name}" has no secondary, which names the units that a controller orders')
    return system.secondary


class FrequencyScales(Settings):
    """The typical magnitudes of a system, which scale a controller's features, actions and gains."""

    #: The largest load step, in kW.
    power: float
    #: How far that step moves the frequency in one period, in Hz.
    frequency: float
    #: The place among `secondary.units` of the unit with the shortest lags.
    quickest: int

    @classmethod
    def of(cls, system: System) -> "FrequencyScales":
        secondary, model = secondary_of(system), LinearModel(system)
        power = max(*map(abs, system.events.size), 3 * system.events.wander) or 1.0
        quickest = int(model.lags[[list(system.units).index(name) for name in secondary.units]].argmin())
        return cls(
            power=power, frequency=power * secondary.period.total_seconds() / model.masses.sum(), quickest=quickest
        )


class RegulatorInterface:
    """Translates between a system and a learned controller: from readings to features, and from actions to set-points.

    It remembers the last readings and set-points, so each simulation needs a new one.
    """

    def __init__(self, scales: FrequencyScales, events: int, units: int) -> None:
        self._scales = scales
        self._readings = np.zeros((events, _READINGS))
        self._running_mean = np.zeros(events)
        self._last_setpoints: Floats = np.zeros((events, units))

    @staticmethod
    def width(units: int, stores: int) -> int:
        """Return the number of features, for so many units under secondary control and stores in the system."""
        return 2 * _READINGS + 1 + 2 * units + stores

    def observe(self, frequency: Floats, setpoints: Floats, soc: Floats) -> Floats:
        """Return the features, of shape (events, features). Call it exactly once a period.

        Parameters
        ----------
        frequency
            The measured deviation in Hz, of shape (events,).
        setpoints
            The present ones in kW, of shape (events, units).
        soc
            Of shape (events, stores).
        """
        self._readings = np.column_stack([frequency / self._scales.frequency, self._readings[:, :-1]])
        self._running_mean = 0.9 * self._running_mean + 0.1 * self._readings[:, 0]
        changes = (setpoints - self._last_setpoints) / self._scales.power
        self._last_setpoints = setpoints
        # Small deviations, which are most of them, get a finer scale too.
        small = np.column_stack([self._readings[:, 0], -np.diff(self._readings), self._running_mean])
        fine = np.arcsinh(20 * small) / 2
        features = [2 * self._readings, fine, setpoints / self._scales.power, np.arcsinh(10 * changes) / 2, 2 * soc - 1]
        return clip(np.hstack(features), -_BOUND, _BOUND).astype(np.float32)

    def setpoints(self, actions: Floats, setpoints: Floats) -> Floats:
        """Return the next set-points from the actions and the present set-points, all of shape (events, units).

        The quickest unit's action changes the total, by up to twice the largest load step and finely near 0. Each other
        unit's action is the share of the total that it moves towards, and the quickest takes the rest. So units cannot
        drift into working against each other.
        """
        actions = clip(actions, -1, 1)
        quickest = self._scales.quickest
        change = 2 * self._scales.power * actions[:, quickest] * (0.15 + 0.85 * actions[:, quickest] ** 2)
        total = setpoints.sum(axis=1) + change
        shares = (actions + 1) / 2
        shares[:, quickest] = 0
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
        moved = setpoints + _HANDOVER * (shares * total[:, None] - setpoints)
        moved[:, quickest] += total - moved.sum(axis=1)
        return moved


class EventScores(NamedTuple):
    """How a controller did in each event. Arrays have the shape (events,)."""

    #: The mean absolute deviation of the frequency, in Hz, and the largest.
    deviation: Floats
    largest: Floats
    #: The cost of the units' regulation, in the system's currency.
    cost: Floats
    #: That cost plus the deviation at its `deviation_cost`, which every controller is tuned for.
    objective: Floats


def run_period(simulation: Simulation, setpoints: Floats) -> tuple[Floats, Floats, Floats]:
    """Apply set-points for one period.

    Return each event's integral of the absolute deviation in Hz s, its largest deviation in Hz, and its cost.
    """
    system, deviations, costs = simulation.system, [], []
    simulation.command(setpoints)
    for _ in range(min(secondary_of(system).period // system.step, simulation.events.steps - simulation.step)):
        simulation.advance()
        deviations.append(np.abs(simulation.mean_frequency))
        costs.append(simulation.cost_rate)
    return np.sum(deviations, axis=0) * system.step_s, np.max(deviations, axis=0), np.sum(costs, axis=0) * system.step_s


def score(system: System, events: Events, control: Control) -> EventScores:
    """Simulate the events under a secondary controller, and return how it did."""
    simulation, periods = Simulation(system, events), []
    while simulation.step < events.steps:
        periods.append(run_period(simulation, control(simulation)))
    deviation, largest, cost = np.array(periods).swapaxes(0, 1)
    objective = secondary_of(system).deviation_cost * deviation.sum(axis=0) + cost.sum(axis=0)
    return EventScores(
        deviation=deviation.sum(axis=0) / (events.steps * system.step_s),
        largest=largest.max(axis=0),
        cost=cost.sum(axis=0),
        objective=objective,
    )


def learned(scales: FrequencyScales, act: Callable[[Floats], Floats]) -> Control:
    """Return a controller for one simulation, around a policy from features to actions."""
    interface: RegulatorInterface | None = None

    def control(simulation: Simulation) -> Floats:
        nonlocal interface
        if interface is None:  # the number of events is not known before
            interface = RegulatorInterface(scales, *simulation.setpoints.shape)
        features = interface.observe(simulation.samples[:, -1], simulation.setpoints, simulation.soc)
        return interface.setpoints(act(features), simulation.setpoints)

    return control


class FrequencyEnv(Batched):
    """A `VecEnv` whose episodes are random events of a system, and whose step is one period of secondary control.

    The reward falls with the frequency's deviation and the units' cost. Events end by their time limit, so their last
    value is bootstrapped.
    """

    def __init__(self, system: System, scales: FrequencyScales, events: int, seed: int) -> None:
        self._system, self._scales = system, scales
        self._secondary = secondary_of(system)
        units, stores = len(self._secondary.units), len(system.stores)
        observations = gymnasium.spaces.Box(-_BOUND, _BOUND, (RegulatorInterface.width(units, stores),), np.float32)
        super().__init__(events, observations, gymnasium.spaces.Box(-1, 1, (units,), np.float32), seed)

    def reset(self) -> Floats:
        events = draw_events(self._system, self.num_envs, self.random)
        self._simulation = Simulation(self._system, events, int(self.random.integers(2**63)))
        self._interface = RegulatorInterface(self._scales, *self._simulation.setpoints.shape)
        return self._observe()

    def _observe(self) -> Floats:
        return self._interface.observe(
            self._simulation.samples[:, -1], self._simulation.setpoints, self._simulation.soc
        )

    def advance(self, actions: Floats) -> tuple[Floats, Floats, bool, list[dict[str, Any]]]:
        simulation, typical = self._simulation, self._scales.frequency
        deviation, largest, cost = run_period(simulation, self._interface.setpoints(actions, simulation.setpoints))
        loss = (deviation + cost / self._secondary.deviation_cost) / (typical * self._secondary.period.total_seconds())
        has_ended = simulation.step == simulation.events.steps
        infos = [{"TimeLimit.truncated": has_ended} for _ in actions]
        # Compressed, so that the wild steps of early training do not drown the fine ones that matter.
        rewards = -np.arcsinh(3 * loss) - np.where(largest > _ALARM * typical, _FINE, 0.0)
        return self._observe(), rewards, has_ended, infos
