"""The rules of tap changers, capacitors and switches."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.limits import clip
from gridcore.cases.case import Case
from gridcore.devices import Capacitor, Stepped, Switches, TapChanger
from gridcore.devices.state import SetPoint, SteppedState, SwitchState
from gridcore.networks.switching import Opened
from gridcore.simulation.devices.base import AdjustmentRange, DeviceModel, Outcome, Situation

SteppedT = TypeVar("SteppedT", bound=Stepped)


class SteppedModel(DeviceModel[SteppedT]):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._lowest, self._highest = self.each("lowest"), self.each("highest")
        self._daily_moves, self._move_cost = self.each("daily_moves"), self.each("move_cost")

    def initial_state(self, device: SteppedT) -> SteppedState:
        return SteppedState(device.start_step)

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(step=details["step"])

    def step(self, now: Situation) -> Floats:
        """Return the step nearest to the ordered one that today's moves still reach."""
        before, left = now.state.step, np.maximum(self._daily_moves - now.state.moves, 0)
        wanted = np.where(np.isnan(now.setpoint.step), before, np.round(now.setpoint.step))
        return clip(clip(wanted, before - left, before + left), self._lowest, self._highest)

    def offer(self, now: Situation) -> tuple[float, list[AdjustmentRange]]:
        return 0.0, []

    def settle(self, now: Situation, power: Floats) -> Outcome:
        step: Any = self.step(now)
        moved = np.abs(step - now.state.step)
        moves: Any = np.where(now.values["day_end"] > 0.5, 0, now.state.moves + moved).astype(int)
        return Outcome(SteppedState(step, moves), self._move_cost * moved, {"step": step + 0.0})


class CapacitorModel(SteppedModel[Capacitor]):
    kind = Capacitor

    def injections(self, now: Situation, power: Floats) -> Mapping[str, Floats]:
        return {"reactive": self.step(now) * self.each("step_power")}


class TapChangerModel(SteppedModel[TapChanger]):
    kind = TapChanger

    def injections(self, now: Situation, power: Floats) -> Mapping[str, Floats]:
        return {"ratio": self.devices[0].ratio(self.step(now))}


class SwitchesModel(DeviceModel[Switches]):
    """An order that would leave a loop or an island, or take a switch past its moves, is not carried out."""

    kind = Switches

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        assert case.switching is not None
        self._switching, self._suffixes = case.switching, [each.partition(".")[2] for each in case.switch_columns]

    def initial_state(self, device: Switches) -> SwitchState:
        is_open = np.isin(self._switching.switches, self._switching.as_built)
        return SwitchState(tuple((1.0 * is_open).tolist()), (0,) * len(is_open))

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(opened=tuple(details[suffix] for suffix in self._suffixes))

    def branches(self, opened: Any) -> Opened:
        return tuple(self._switching.switches[np.asarray(opened) > 0.5].tolist())

    def fits(self, opened: Any, moves: Any) -> bool:
        return len(opened) == len(moves) == len(self._suffixes) and self._switching.is_tree(self.branches(opened))

    def opened(self, now: Situation) -> Floats:
        """Return the switches' positions, which all states share."""
        before, moves, wanted = now.state.opened[0, 0], now.state.moves[0, 0], now.setpoint.opened[0, 0].round()
        is_allowed = self.fits(wanted, moves) and (moves + (wanted != before) <= self.devices[0].daily_moves).all()
        return wanted if is_allowed else before

    def offer(self, now: Situation) -> tuple[float, list[AdjustmentRange]]:
        return 0.0, []

    def settle(self, now: Situation, power: Floats) -> Outcome:
        opened: Any = self.opened(now) + 0 * now.state.opened
        moved = opened != now.state.opened
        moves: Any = (now.state.moves + moved) * (now.values["day_end"][..., None] < 0.5)
        details = dict(zip(self._suffixes, np.moveaxis(opened, 2, 0), strict=True))
        return Outcome(SwitchState(opened, moves), self.devices[0].move_cost * moved.sum(axis=2), details)
