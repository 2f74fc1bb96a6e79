"""Tap changers, capacitor banks and switches in the simulator."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity, split_column
from gridcore.base.limits import clip
from gridcore.cases.case import Case
from gridcore.devices import Capacitor, Stepped, SteppedState, Switches, SwitchState, TapChanger
from gridcore.devices.state import SetPoint
from gridcore.errors import StateError
from gridcore.networks.switching import Opened
from gridcore.simulation.devices.base import AdjustmentRange, DeviceModel, Outcome, Situation, register_model

SteppedT = TypeVar("SteppedT", bound=Stepped)


class SteppedModel(DeviceModel[SteppedT, SteppedState]):
    """The base for devices with whole positions, which keep to their range and to their daily number of moves."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._lowest, self._highest = self.parameter("lowest"), self.parameter("highest")
        self._daily_moves, self._move_cost = self.parameter("daily_moves"), self.parameter("move_cost")

    def initial_state(self, device: SteppedT) -> SteppedState:
        return SteppedState(device.start_step)

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(step=details[Quantity.STEP])

    def step(self, now: Situation[SteppedState]) -> Floats:
        """Return the position nearest to the set-point that today's remaining moves reach."""
        before = now.state.step
        left = np.maximum(self._daily_moves - now.state.moves, 0)
        wanted = np.where(np.isnan(now.setpoint.step), before, np.round(now.setpoint.step))
        return clip(clip(wanted, before - left, before + left), self._lowest, self._highest)

    def offer(self, now: Situation[SteppedState]) -> tuple[float, list[AdjustmentRange]]:
        return 0.0, []

    def settle(self, now: Situation[SteppedState], power: Floats) -> Outcome[SteppedState]:
        step = self.step(now)
        moved = np.abs(step - now.state.step)
        moves = np.where(now.values["day_end"] > 0.5, 0, now.state.moves + moved).astype(int)
        return Outcome(SteppedState.batch(step, moves), self._move_cost * moved, {Quantity.STEP: step + 0.0})


@register_model
class CapacitorModel(SteppedModel[Capacitor]):
    """Capacitor banks feed reactive power in proportion to their position."""

    kind = Capacitor
    order = 6

    def injections(self, now: Situation[SteppedState], power: Floats) -> Mapping[str, Floats]:
        return {Quantity.REACTIVE: self.step(now) * self.parameter("step_power")}


@register_model
class TapChangerModel(SteppedModel[TapChanger]):
    """The tap changer, of which a case has at most one, sets the voltage ratio at the slack bus."""

    kind = TapChanger
    order = 7

    def injections(self, now: Situation[SteppedState], power: Floats) -> Mapping[str, Floats]:
        return {Quantity.RATIO: self.devices[0].ratio(self.step(now))}


@register_model
class SwitchesModel(DeviceModel[Switches, SwitchState]):
    """A set-point that would leave a loop or an island, or take a switch past its daily moves, is not carried out."""

    kind = Switches
    order = 8

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        assert case.switching is not None
        self._switching = case.switching
        self._suffixes = [split_column(column)[1] for column in case.switch_columns]

    def initial_state(self, device: Switches) -> SwitchState:
        is_open = np.isin(self._switching.switches, self._switching.as_built)
        return SwitchState(tuple((1.0 * is_open).tolist()), (0,) * len(is_open))

    def check_restored(self, name: str, state: SwitchState) -> None:
        if not self.fits(state.opened, state.moves):
            raise StateError(f'the switches of "{name}" are not those of the case, or do not leave it radial')

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(opened=tuple(details[suffix] for suffix in self._suffixes))

    def branches(self, opened: Any) -> Opened:
        """Return the numbers of the open branches, from a 1 or a 0 for each switch."""
        return tuple(self._switching.switches[np.asarray(opened) > 0.5].tolist())

    def fits(self, opened: Any, moves: Any) -> bool:
        """Return whether there is a position and a count for each switch, and the positions leave a radial feeder."""
        return len(opened) == len(moves) == len(self._suffixes) and self._switching.is_tree(self.branches(opened))

    def opened(self, now: Situation[SwitchState]) -> Floats:
        """Return the switches' positions in this step, of shape (switches,). All states share them."""
        before, moves = np.asarray(now.state.opened)[0, 0], np.asarray(now.state.moves)[0, 0]
        wanted = now.setpoint.opened[0, 0].round()
        is_allowed = self.fits(wanted, moves) and (moves + (wanted != before) <= self.devices[0].daily_moves).all()
        return wanted if is_allowed else before

    def offer(self, now: Situation[SwitchState]) -> tuple[float, list[AdjustmentRange]]:
        return 0.0, []

    def settle(self, now: Situation[SwitchState], power: Floats) -> Outcome[SwitchState]:
        before = np.asarray(now.state.opened)
        opened = self.opened(now) + np.zeros(before.shape)
        moved = opened != before
        moves = (now.state.moves + moved) * (now.values["day_end"][..., None] < 0.5)
        details = dict(zip(self._suffixes, np.moveaxis(opened, 2, 0), strict=True))
        return Outcome(SwitchState.batch(opened, moves), self.devices[0].move_cost * moved.sum(axis=2), details)
