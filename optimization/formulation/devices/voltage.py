"""Tap changers, capacitors and switches in the program."""

from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity, split_column
from gridcore.devices import Capacitor, Stepped, SteppedState, Switches, SwitchState, TapChanger
from gridcore.simulation.devices.base import DeviceModel
from gridcore.simulation.devices.voltage import CapacitorModel, SwitchesModel, TapChangerModel
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import Model
from optimization.formulation.window import Window


@formulation(Capacitor)
def add_capacitor(model: Model, name: str, bank: Capacitor) -> Terminal:
    """Model a capacitor bank, which feeds its `step_power` of reactive power for each step that is switched in."""
    step = cp.sum(_positions(model, name, bank, CapacitorModel), axis=0)
    return Terminal(model.nothing, {"reactive": step * (bank.step_power / model.base_power)}, {"step": step})


@formulation(TapChanger)
def add_tap_changer(model: Model, name: str, tap: TapChanger) -> Terminal:
    """Model a tap changer at the slack bus. Its squared ratio is exact at each position, and linear in the binaries."""
    reached = _positions(model, name, tap, TapChangerModel)
    squares = tap.ratio(np.arange(tap.lowest, tap.highest + 1.0)) ** 2
    step = tap.lowest + cp.sum(reached, axis=0)
    return Terminal(
        model.nothing,
        switches={"step": step},
        ratios={"ratio": 1 + tap.step_voltage * step},
        squared_ratio=squares[0] + np.diff(squares) @ reached,
    )


@formulation(Switches)
def add_switches(model: Model, name: str, device: Switches) -> Terminal:
    """Model which branches are closed, as given numbers: the window's topology, the plan's, or the present one.

    The program does not choose it. `optimization.switching.reconfiguration` searches for the topology.
    """
    switching, columns = model.case.switching, model.case.switch_columns
    assert switching is not None

    def closed(window: Window) -> Floats:
        if window.topology is not None:
            return np.transpose([switching.closed(opened) for opened in window.topology])
        table = np.ones((len(switching.network.branches), model.steps))
        if not window.given_steps:
            table[switching.switches] -= np.array(SwitchState.of(window.state, name).opened)[:, None]
        else:
            table[switching.switches] -= [window.followed(SwitchesModel, column, joined=False) for column in columns]
        return table

    given = model.data(closed, (len(switching.network.branches), model.steps))
    opened = {
        split_column(column)[1]: 1 - given[branch] for column, branch in zip(columns, switching.switches, strict=True)
    }
    return Terminal(model.nothing, switches=opened, closed=given)


def _positions(model: Model, name: str, device: Stepped, device_model: type[DeviceModel[Any]]) -> cp.Expression:
    """Return (positions above the lowest, steps): 1 where the device is at that position or a higher one.

    They follow the plan if there is one. Otherwise each move has its cost, and a day has at most `daily_moves`.
    """
    count = device.highest - device.lowest
    if model.shape.follows_plan:
        positions = np.arange(count)[:, None] + device.lowest
        return model.data(
            lambda w: w.followed(device_model, Quantity.STEP.of(name), joined=False) > positions, (count, model.steps)
        )

    def start(window: Window) -> float:
        return min(max(SteppedState.of(window.state, name).step - device.lowest, 0), count)

    def moves_left(window: Window) -> float:
        return min(max(device.daily_moves - SteppedState.of(window.state, name).moves, 0), count * model.steps)

    reached = model.discrete_steps(count, lambda w: (start(w), moves_left(w)))
    moves = model.variable()
    model.decide_ahead(reached, moves)
    position = cp.sum(reached, axis=0)
    rise = position - model.previous(position, model.data(start, 1))
    today, *later_days = model.days
    model.require(moves >= rise, moves >= -rise, cp.sum(moves[today]) <= model.data(moves_left, 1))
    model.require(*(cp.sum(moves[day]) <= min(device.daily_moves, count * model.steps) for day in later_days))
    model.pay(model.price(lambda w: device.move_cost / model.base_power) @ moves)
    model.avoid(moves)
    return reached
