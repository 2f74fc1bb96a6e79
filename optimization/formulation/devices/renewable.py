"""Renewables in the program, and their curtailment."""

from typing import Any

import numpy as np

from gridcore.devices import Renewable
from optimization.formulation.devices.inverter import inverter_reactive
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import Model
from optimization.formulation.window import FEED


@formulation(Renewable)
def add_renewable(model: Model, name: str, renewable: Renewable) -> Terminal:
    """Model a source that feeds its available power, less what is curtailed or clipped at its inverter's rating."""
    clipped: Any = 0
    if renewable.sets_reactive:
        clipped = model.power(lambda w: np.maximum(w[name]["power"] - renewable.rating, 0))
    curtailed = model.variable(clipped, model.power(lambda w: w.power_bounds[name][FEED]))
    model.avoid(curtailed)
    if renewable.curtail_cost:
        model.pay_energy(model.price(lambda w: w[name]["curtail_cost"]), curtailed)
        model.expect_close_choices()  # of the steps in which a store's losses take some of a surplus
    if renewable.energy_cost:
        used = model.variable()
        model.require(used == model.power(lambda w: w.power_bounds[name][FEED]) - curtailed)
        model.pay_energy(model.price(lambda w: w[name]["energy_cost"]), used)
    power = model.power(lambda w: w[name]["power"]) - curtailed
    return Terminal(
        power, {"curtailed": curtailed} | inverter_reactive(model, renewable, power), spare=curtailed - clipped
    )
