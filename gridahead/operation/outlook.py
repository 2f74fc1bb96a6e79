"""The outlook of a call: what a controller makes of the coming steps if their forecast comes true.

The controller is asked once, or for as long as it gives only one step. Only the first step is binding, since the
next call decides again. The others are the orders that hold if calls are missed.
"""

import gc
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.cases.conditions import Conditions
from gridcore.control.baselines import SelfConsumption
from gridcore.control.interface import Controller, Decision, InformationSet, Observation, Plan
from gridcore.control.loop import Trajectory, rollout
from gridcore.devices.state import PlantState, SetPoint, SetPoints
from gridcore.errors import InfeasibleError, SolverError
from gridcore.simulation.simulator import Simulator, Step

#: The ways in which a solve can fail that a running plant has a fallback for.
SOLVE_FAULTS = (SolverError, InfeasibleError, MemoryError)


def cause(error: Exception) -> str:
    """Return the end of a sentence on why a solve failed."""
    return "the memory ran out" if isinstance(error, MemoryError) else str(error)


@dataclass(frozen=True, eq=False)
class Outlook:
    """What is expected of some steps, from a state and under the day-ahead plans."""

    simulator: Simulator
    controller: Controller
    #: From the first step on. It may end before the information does.
    plan: Plan
    information: InformationSet
    state: PlantState
    #: Whether the fallback for a failed solve is the self-consumption rule. Else it is the plan.
    falls_back_on_rule: bool = False

    def carried_out(self) -> tuple[Trajectory, Plan | None]:
        """Return the steps, and the plan that the controller has put in place of the one it was given, if any."""
        # A fallback is made after its `except`, whose error holds on to all the memory of the solve that failed.
        try:
            return self._decided()
        except SOLVE_FAULTS as error:
            warnings = self._failed("the steps follow", error)
        return self._replayed(self._fallback(), self.plan, warnings), None

    def _decided(self) -> tuple[Trajectory, Plan | None]:
        first = self.controller.decide(self._observe(0, self.state))
        if first.later is None:
            open_loop = _OpenLoop(self.controller, self.simulator, first)
            return rollout(self.simulator, open_loop, self.state, self.information.expected, self._observe), first.plan
        plan, warnings = first.plan or self.plan, {text: flag for flag, text in first.warnings.items()}
        later = None
        try:
            later = first.later()
        except SOLVE_FAULTS as error:
            warnings |= self._failed("the later steps follow", error)
        done = self._replayed([first.setpoints, *(self._fallback()[1:] if later is None else later)], plan, warnings)
        # Set-points for coarse steps, and for the mean of scenarios, can break a limit that finer ones would keep.
        if first.finer and _faults(done):
            with suppress(*SOLVE_FAULTS):
                finer = self._replayed([first.setpoints, *first.finer(done.steps[0].state)], plan, warnings)
                done = min(done, finer, key=_faults)
        return done, first.plan

    def _observe(self, step: int, state: PlantState) -> Observation:
        if step == 0 and self.information.extended:
            return Observation(state, self.plan, partial(_from_the_start, self.information))
        return Observation(state, self.plan[step:], partial(_rest, self.information, step))

    def _fallback(self) -> list[SetPoints]:
        """Return set-points for every step that need no solver. Past the plan's end, its last step holds."""
        gc.collect()  # a failed solve's objects refer to one another
        steps = [min(step, len(self.plan) - 1) for step in range(len(self.information.expected))]
        if self.falls_back_on_rule:
            rule = SelfConsumption(self.simulator.case)
            return [rule.setpoints(self.plan, step) for step in steps]
        return [self.simulator.setpoints(self.plan.columns, step) for step in steps]

    def _failed(self, subject: str, error: Exception) -> dict[str, str]:
        guide = "the self-consumption rule" if self.falls_back_on_rule else "the day-ahead plan"
        return {f"{subject} {guide}, because their solve failed: {cause(error)}": "solver_failed"}

    def _replayed(self, setpoints: Sequence[SetPoints], plan: Plan, warnings: Mapping[str, str]) -> Trajectory:
        """Return what comes of set-points, each with the market position that its own step has or will get."""
        case, expected = self.simulator.case, self.information.expected
        grid = case.grid[0] if case.grid and case.grid[1].imbalance else None
        traded = plan.columns.get(Quantity.POSITION.of(grid), ()) if grid else ()
        steps: list[Step] = []
        given: list[SetPoints] = []
        for index in range(len(expected)):
            state, now = steps[-1].state if steps else self.state, setpoints[index]
            if grid and index:
                now = self._with_position(now, grid, traded, state, expected, index)
            given.append(now)
            steps.append(self.simulator.step(state, expected, index, now))
        return Trajectory(steps, given, warnings, shielded_steps=0)

    def _with_position(
        self,
        setpoints: SetPoints,
        grid: str,
        traded: Floats | tuple[()],
        state: PlantState,
        expected: Conditions,
        index: int,
    ) -> SetPoints:
        meter = setpoints.get(grid, SetPoint())
        if index < len(traded):
            position = float(traded[index])
            meter = replace(meter, hold_import=None if meter.hold_import is None else position)
        else:  # nothing has been traded yet, and the plan of that day will buy what is expected
            position = self.simulator.step(state, expected, index, setpoints).row[grid]
        return {**setpoints, grid: replace(meter, position=position)}


def _faults(trajectory: Trajectory) -> int:
    """Return how many of the steps after the first break a limit."""
    return sum(bool(step.faults) for step in trajectory.steps[1:])


class _OpenLoop:
    """A controller that asks another only until that one has made a schedule, and then follows that schedule."""

    def __init__(self, controller: Controller, simulator: Simulator, first: Decision) -> None:
        self._controller, self._simulator = controller, simulator
        self._first: Decision | None = first
        self._schedule: Mapping[str, Floats] | None = None
        self._step = 0

    def decide(self, seen: Observation) -> Decision:
        if self._schedule is None:
            decision, self._first = self._first or self._controller.decide(seen), None
            self._schedule = decision.ahead
            return decision
        self._step += 1
        return Decision(self._simulator.setpoints(self._schedule, self._step))


def _from_the_start(whole: InformationSet, count: int) -> InformationSet:
    """Return the information on the first `count` steps, which may be more than `whole` has."""
    more = count - len(whole.expected)
    return whole.extended(more) if more > 0 and whole.extended else _rest(whole, 0, count)


def _rest(whole: InformationSet, first: int, count: int) -> InformationSet:
    """Return the information on `count` steps from `first` on. Only the whole span keeps its uncertainty."""
    is_whole = not first and count == len(whole.expected)
    return whole if is_whole else InformationSet.certain(whole.expected[first : first + count])
