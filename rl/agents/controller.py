"""An agent as a controller, and the shield around it."""

from dataclasses import replace

import numpy as np

from gridcore.analysis.contingency import screen
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Controller, Decision, Observation
from gridcore.devices.state import PlantState, SetPoints, unstacked
from gridcore.simulation.physics import Physics
from gridcore.uncertainty.scenarios import Sampling
from rl.agents.agent import Agent, in_order
from rl.envs.environment import TOLERANCE
from rl.envs.lookahead import brief, look_ahead_steps, mapped
from rl.envs.observations import Interface


class AgentController:
    def __init__(self, case: Case, agent: Agent) -> None:
        self._case, self._actor = replace(case, devices=in_order(agent, case)), agent.actor
        self._interface = Interface(Physics(self._case, TOLERANCE), agent.scales, security=agent.settings.security)
        self._leads = look_ahead_steps(case)

    def decide(self, seen: Observation) -> Decision:
        physics, interface = self._interface.physics, self._interface
        expected = seen.information(min(self._leads, len(seen.plan))).expected
        ahead = self._case.net_load(expected)[np.minimum(np.arange(self._leads), len(expected) - 1)]
        briefing = brief(
            physics, seen.plan, physics.pack_values(expected.values, slice(1)), ahead[None], expected.outages[:1]
        )
        view = interface.view(briefing, physics.pack_state(seen.state))
        setpoints = interface.setpoints(view, self._actor.act(view.figures))
        kinds = physics.device_models.keys() & {"grid", *interface.steering.kinds}
        pairs = (
            zip(physics.device_models[kind].names, unstacked(setpoints[kind]), strict=True) for kind in sorted(kinds)
        )
        return Decision({name: order for own in pairs for name, order in own})


class Shield:
    """Tries a controller's set-points on the forecast and on scenarios, and asks another if they break a limit."""

    def __init__(
        self, case: Case, guarded: Controller, fallback: Controller, sampling: Sampling, *, security: bool
    ) -> None:
        self._physics, self._guarded, self._fallback = Physics(case), guarded, fallback
        self._sampling, self._security = sampling, security and case.network is not None

    def decide(self, seen: Observation) -> Decision:
        own, information = self._guarded.decide(seen), seen.information(1)
        trials = [information.expected, *information.scenarios(self._sampling).members]
        if not any(risk := self._risk(seen.state, trials, own.setpoints)):
            return own
        other = self._fallback.decide(seen)
        if risk < self._risk(seen.state, trials, other.setpoints):
            return replace(own, warnings=other.warnings)
        return Decision(other.setpoints, other.warnings, shielded=True)

    def _risk(self, state: PlantState, trials: list[Conditions], setpoints: SetPoints) -> tuple[bool, int, int]:
        """Return whether a limit is broken on the forecast, in how many scenarios, and after how many outages."""
        physics, first, count = self._physics, trials[0], len(trials)
        values = mapped(
            lambda *each: np.concatenate(each), *(physics.pack_values(own.values, slice(1)) for own in trials)
        )
        states, packed = (
            mapped(lambda each: each.repeat(count, axis=0), own)
            for own in (physics.pack_state(state), physics.pack_setpoints(setpoints))
        )
        done = physics.advance(states, values, packed, first.months[:1].repeat(count), first.outages[:1].repeat(count))
        insecure = (
            screen(physics.case.injections, done.injections[:1], first.outages[:1]).breaks.sum()
            if self._security
            else 0
        )
        return bool(done.violated[0]), int(done.violated[1:].sum()), int(insecure)
