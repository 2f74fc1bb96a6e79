"""Hybrid inverters in the program: their rating and their losses."""

from typing import Any

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity, column_name
from gridcore.devices import Inverter
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import Model
from optimization.formulation.window import DRAW, FEED, Window


@formulation(Inverter)
def add_inverter(model: Model, name: str, inverter: Inverter) -> Terminal:
    """Model the AC power that an inverter gives or takes for its DC side. Its terminal has the difference, the loss."""
    efficiency, rating = inverter.efficiency, inverter.max_power / model.base_power
    dc, given, taken = model.common(column_name(name, "dc")), model.variable(0), model.variable(0)
    model.require(dc == given / efficiency - taken * efficiency, given + taken <= rating + model.leeway)

    def most(window: Window, side: int) -> Floats:
        reach = sum((window.power_bounds[member][side] for member in inverter.devices), np.zeros(window.steps))
        reach = reach * efficiency if side == FEED else reach / efficiency
        has_leeway = (np.arange(window.steps) == 0) & model.shape.has_bands
        return np.where(has_leeway, reach, np.minimum(reach, inverter.max_power))

    if efficiency < 1:
        # Running both ways would burn energy. These bounds leave the relaxation little to gain from that.
        model.require(given <= model.power(lambda w: most(w, FEED)), taken <= model.power(lambda w: most(w, DRAW)))
        model.never_both(given, taken, lambda w: (most(w, FEED), most(w, DRAW), True))
        model.avoid(taken, weight=2)
        model.expect_close_choices()
    ac = given - taken
    spare: Any = 0.0
    if model.shape.endurance:
        # The reserve counts the devices' own parts. This takes off what the inverter loses of them, or cannot pass.
        offered, passed = model.common(column_name(name, "dc spare")), model.variable(None, rating - ac)
        model.require(passed <= offered * efficiency)
        spare = passed - offered
    return Terminal(ac - dc, {Quantity.DELIVERED: ac}, spare=spare)
