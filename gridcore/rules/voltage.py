"""The rules of tap changers and capacitors."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from gridcore.arrays import Floats
from gridcore.case import Case
from gridcore.devices import Capacitor, Stepped, TapChanger
from gridcore.rules.base import Outcome, Room, Rule, Situation, clip
from gridcore.state import SetPoint, SteppedState

SteppedT = TypeVar("SteppedT", bound=Stepped)


def stepped_towards(wanted: Any, state: SteppedState, lowest: Any, highest: Any, daily_moves: Any) -> Floats:
    """Return the step nearest to the wanted one that today's moves still reach."""
    left, wanted = np.maximum(daily_moves - state.moves, 0), np.where(np.isnan(wanted), state.step, np.round(wanted))
    return clip(clip(wanted, state.step - left, state.step + left), lowest, highest)


def after_stepping(state: SteppedState, step: Any, day_end: Any) -> SteppedState:
    moves: Any = np.where(day_end > 0.5, 0, state.moves + np.abs(step - state.step)).astype(int)
    return SteppedState(step, moves)


class SteppedRule(Rule[SteppedT]):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._limits, self._move_cost = (
            tuple(map(self.each, ("lowest", "highest", "daily_moves"))),
            self.each("move_cost"),
        )

    def initial_state(self, device: SteppedT) -> SteppedState:
        return SteppedState(device.start_step)

    def order(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(step=details["step"])

    def step(self, now: Situation) -> Floats:
        return stepped_towards(now.order.step, now.state, *self._limits)

    def offer(self, now: Situation) -> tuple[float, list[Room]]:
        return 0.0, []

    def settle(self, now: Situation, power: Floats) -> Outcome:
        step = self.step(now)
        cost = self._move_cost * np.abs(step - now.state.step)
        return Outcome(after_stepping(now.state, step, now.values["day_end"]), cost, {"step": step + 0.0})


class CapacitorRule(SteppedRule[Capacitor]):
    kind = Capacitor

    def levers(self, now: Situation, power: Floats) -> Mapping[str, Floats]:
        return {"reactive": self.step(now) * self.each("step_power")}


class TapChangerRule(SteppedRule[TapChanger]):
    kind = TapChanger

    def levers(self, now: Situation, power: Floats) -> Mapping[str, Floats]:
        return {"ratio": self.devices[0].ratio(self.step(now))}
