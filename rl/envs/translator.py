"""An agent's features and actions in a backtest or on a live plant, where there is one state and no episode."""

import math
from dataclasses import replace

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.cases.case import Case
from gridcore.control.interface import Observation
from gridcore.devices.state import SetPoint, SetPoints, Stacked, unstacked
from gridcore.simulation.physics import Physics
from rl.envs.actions import Scales
from rl.envs.day_forecast import DayForecast, build_day_forecast
from rl.envs.description import Description, in_order
from rl.envs.environment import TOLERANCE
from rl.envs.lookahead import build_lookahead, lookahead_steps, steps_in_first_day
from rl.envs.observations import AgentObservation, Interface
from rl.envs.storage_value import ValueInterface, ValueObservation


class Translator:
    """Turns a controller's `Observation` into what an agent saw in training, and its actions into set-points.

    `plant` and `scales` are those of the training.
    """

    def __init__(self, case: Case, plant: Description, scales: Scales, *, security: bool) -> None:
        self._case = replace(case, devices=in_order(plant, case))
        self.interface = Interface(Physics(self._case, TOLERANCE), scales, security=security)
        self._leads = lookahead_steps(case)

    def observe(self, seen: Observation) -> AgentObservation:
        """Return what the agent sees, as a batch of one state."""
        physics = self.interface.physics
        expected = seen.information(min(self._leads, len(seen.plan))).expected
        net_ahead = self._case.net_load(expected)[np.minimum(np.arange(self._leads), len(expected) - 1)]
        values = physics.pack_values(expected.values, slice(1))
        lookahead = build_lookahead(physics, seen.plan, values, net_ahead[None], expected.outages[:1])
        return self.interface.observe(lookahead, physics.pack_state(seen.state))

    def setpoints(self, observation: AgentObservation, actions: Floats) -> SetPoints:
        """Return the set-points for actions of shape (1, actions)."""
        device_models = self.interface.physics.device_models
        by_kind = self.interface.setpoints(observation, actions)
        setpoints: dict[str, SetPoint] = {}
        for kind in sorted(device_models.keys() & {"grid", *self.interface.steering.kinds}):
            setpoints.update(zip(device_models[kind].names, unstacked(by_kind[kind]), strict=True))
        return setpoints


class ValueTranslator:
    """Does the same for an agent that values stored energy. It asks for one forecast a day, in the day's first step."""

    def __init__(self, case: Case, plant: Description, scales: Scales) -> None:
        self.interface = ValueInterface(Physics(replace(case, devices=in_order(plant, case))), scales)
        self._names = {kind: model.names for kind, model in self.interface.physics.device_models.items()}
        #: The forecast of each step of the running day, by the step's start in nanoseconds.
        self._forecasts: dict[int, DayForecast] = {}
        self._is_last_day = False

    def observe(self, seen: Observation) -> ValueObservation:
        """Return what the agent sees, as a batch of one state."""
        physics, planned = self.interface.physics, seen.plan.conditions
        if (now := int(planned.times.asi8[0])) not in self._forecasts:
            information = seen.information(steps_in_first_day(seen.plan))
            expected, ending = information.expected, information.ending
            steps = zip(
                planned.times.asi8.tolist(), *vars(build_day_forecast(physics, expected)).values(), strict=False
            )
            self._forecasts = {time: DayForecast(*(field[None] for field in fields)) for time, *fields in steps}
            self._is_last_day = ending is not None and ending.time <= expected.times[-1] + physics.case.step
        states = {kind: Stacked([seen.state[name] for name in self._names[kind]]) for kind in ("storage", "grid")}
        return self.interface.observe(self._forecasts[now], states)

    def setpoints(self, observation: ValueObservation, actions: Floats) -> SetPoints:
        """Return the set-points for actions of shape (1, actions)."""
        # The interface's batch of set-points would take as long to unpack as the policy takes to decide.
        interface, forecast, actions = self.interface, observation.forecast, actions.astype(float)
        lowest, highest = interface.bands(observation, actions, is_last_day=self._is_last_day)
        peak = interface.max_imports(observation, actions)
        setpoints = {
            self._names["grid"][0]: SetPoint(hold_import=0.0, max_import=None if peak is None else peak.item())
        }
        for name, low, high in zip(self._names["storage"], lowest[0].tolist(), highest[0].tolist(), strict=True):
            setpoints[name] = SetPoint(power=min(max(0.0, low), high), min_power=low, max_power=high)
        plants = self._names.get("renewable", ()), forecast.caps[0].tolist(), forecast.min_powers[0].tolist()
        for name, cap, least in zip(*plants, strict=True):
            setpoints[name] = SetPoint(cap=cap, min_power=None if math.isnan(least) else least)
        return setpoints
