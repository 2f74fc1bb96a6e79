"""The one closed loop: at each step a controller observes and decides, and the simulator applies its set-points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Controller, Decision, Observation
from gridcore.devices.state import PlantState, SetPoints
from gridcore.simulation.simulator import Simulator, Step


@dataclass(frozen=True, eq=False)
class Trajectory:
    """What a controller did over some steps, and what came of it."""

    steps: Sequence[Step]
    setpoints: Sequence[SetPoints]
    #: The flag of each distinct warning, by its text, in the order in which they came.
    warnings: Mapping[str, str]
    #: In how many steps a shield replaced the controller's set-points.
    shielded_steps: int

    @property
    def end_state(self) -> PlantState:
        """The plant's state after the last step."""
        return self.steps[-1].state


def rollout(
    simulator: Simulator,
    controller: Controller,
    state: PlantState,
    actual: Conditions,
    observe: Callable[[int, PlantState], Observation],
    decided: Callable[[Decision], object] = lambda _: None,
) -> Trajectory:
    """Operate a plant from `state` through every step of `actual`.

    The controller never sees `actual`. It gets what `observe` returns for the step's number and the state at its
    start, so `observe` is also the place to make the day-ahead plans that fall due. `decided` gets each
    decision, which may hold a revised plan.
    """
    steps, setpoints = [], []
    warnings: dict[str, str] = {}
    shielded_steps = 0
    for step in range(len(actual)):
        decision = controller.decide(observe(step, state))
        decided(decision)
        warnings |= {text: flag for flag, text in decision.warnings.items()}
        shielded_steps += decision.shielded
        setpoints.append(decision.setpoints)
        steps.append(simulator.step(state, actual, step, decision.setpoints))
        state = steps[-1].state
    return Trajectory(steps, setpoints, warnings, shielded_steps)
