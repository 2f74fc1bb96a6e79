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


class SteppedRule(Rule[SteppedT]):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._lowest, self._highest = self.each("lowest"), self.each("highest")
        self._daily_moves, self._move_cost = self.each("daily_moves"), self.each("move_cost")

    def initial_state(self, device: SteppedT) -> SteppedState:
        return SteppedState(device.start_step)

    def order(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(step=details["step"])

    def step(self, now: Situation) -> Floats:
        """Return the step nearest to the ordered one that today's moves still reach."""
        before, left = now.state.step, np.maximum(self._daily_moves - now.state.moves, 0)
        wanted = np.where(np.isnan(now.order.step), before, np.round(now.order.step))
        return clip(clip(wanted, before - left, before + left), self._lowest, self._highest)

    def offer(self, now: Situation) -> tuple[float, list[Room]]:
        return 0.0, []

    def settle(self, now: Situation, power: Floats) -> Outcome:
        step: Any = self.step(now)
        moved = np.abs(step - now.state.step)
        moves: Any = np.where(now.values["day_end"] > 0.5, 0, now.state.moves + moved).astype(int)
        return Outcome(SteppedState(step, moves), self._move_cost * moved, {"step": step + 0.0})


class CapacitorRule(SteppedRule[Capacitor]):
    kind = Capacitor

    def levers(self, now: Situation, power: Floats) -> Mapping[str, Floats]:
        return {"reactive": self.step(now) * self.each("step_power")}


class TapChangerRule(SteppedRule[TapChanger]):
    kind = TapChanger

    def levers(self, now: Situation, power: Floats) -> Mapping[str, Floats]:
        return {"ratio": self.devices[0].ratio(self.step(now))}
