"""A trained agent as a controller, and the shield that checks its set-points."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gridcore.analysis.contingency import screen
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Controller, Decision, Observation
from gridcore.devices.state import PlantState, SetPoints
from gridcore.simulation.physics import ByKind, Physics
from gridcore.uncertainty.scenarios import Sampling
from rl.agents.agent import Agent
from rl.envs.lookahead import map_arrays
from rl.envs.translator import Translator, ValueTranslator


class AgentController:
    """Takes a case's intraday steps with a trained agent, which sees the same features as in its training."""

    def __init__(self, case: Case, agent: Agent) -> None:
        self._actor = agent.actor
        self._translator: Any = (
            ValueTranslator(case, agent.plant, agent.scales)
            if agent.settings.values_storage
            else Translator(case, agent.plant, agent.scales, security=agent.settings.security)
        )

    def decide(self, seen: Observation) -> Decision:
        observation = self._translator.observe(seen)
        return Decision(self._translator.setpoints(observation, self._actor.act(observation.features)))


class _Risk(NamedTuple):
    """How unsafe some set-points are. Risks compare as tuples, so the fields are in their order of importance."""

    violates_forecast: bool
    violating_scenarios: int
    violating_outages: int


class Shield:
    """A controller that simulates another's set-points before it passes them on.

    They are tried on the forecast, on scenarios and, with `security`, against each line's outage. If any of these
    violates a limit, the `fallback` takes the step, unless its set-points are less safe still.
    """

    def __init__(
        self, case: Case, guarded: Controller, fallback: Controller, sampling: Sampling, *, security: bool
    ) -> None:
        self._physics = Physics(case)
        self._guarded, self._fallback = guarded, fallback
        self._sampling = sampling
        self._security = security and case.network is not None

    def decide(self, seen: Observation) -> Decision:
        proposed = self._guarded.decide(seen)
        information = seen.information(1)
        trials = [information.expected, *information.scenarios(self._sampling).members]
        risk = self._risk(seen.state, trials, proposed.setpoints)
        if not any(risk):
            return proposed
        fallback = self._fallback.decide(seen)
        if risk < self._risk(seen.state, trials, fallback.setpoints):
            return replace(proposed, warnings=fallback.warnings)
        return Decision(fallback.setpoints, fallback.warnings, shielded=True)

    def _risk(self, state: PlantState, trials: list[Conditions], setpoints: SetPoints) -> _Risk:
        """Simulate one step under each of the `trials`, of which the first is the forecast."""
        physics, forecast, count = self._physics, trials[0], len(trials)

        def for_all_trials(packed: ByKind) -> ByKind:
            return map_arrays(lambda array: array.repeat(count, axis=0), packed)

        values = [physics.pack_values(trial.values, slice(1)) for trial in trials]
        steps = physics.advance(
            for_all_trials(physics.pack_state(state)),
            map_arrays(lambda *arrays: np.concatenate(arrays), *values),
            for_all_trials(physics.pack_setpoints(setpoints)),
            forecast.months[:1].repeat(count),
            forecast.outages[:1].repeat(count),
        )
        outages = 0
        if self._security:
            outages = int(screen(physics.case.injections, steps.injections[:1], forecast.outages[:1]).breaks.sum())
        return _Risk(bool(steps.violated[0]), int(steps.violated[1:].sum()), outages)
