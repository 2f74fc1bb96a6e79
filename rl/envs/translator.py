"""An agent's features and actions in a backtest or on a live plant, where there is one state and no episode."""

from dataclasses import replace

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.cases.case import Case
from gridcore.control.interface import Observation
from gridcore.devices.state import SetPoint, SetPoints, unstacked
from gridcore.simulation.physics import Physics
from rl.envs.actions import Scales
from rl.envs.description import Description, in_order
from rl.envs.environment import TOLERANCE
from rl.envs.lookahead import build_lookahead, lookahead_steps
from rl.envs.observations import AgentObservation, Interface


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
