"""Loads in the program, and their shedding."""

import cvxpy as cp
import numpy as np

from gridcore.base.columns import Quantity
from gridcore.devices import Load
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import Model


@formulation(Load)
def add_load(model: Model, name: str, load: Load) -> Terminal:
    """Model a given demand, which responds to its tariff if it has one, and can be shed if it has a `shed_cost`."""
    demand = model.power(lambda w: w[name]["power"])
    # A net load can be negative, and then has nothing to shed or to respond with.
    drawn = model.power(lambda w: np.maximum(w[name]["power"], 0))
    if tariff := model.case.tariff_of.get(name):
        change = cp.multiply(drawn, model.common(Quantity.RESPONSE.of(tariff)))
        demand, drawn = demand + change, drawn + change
    if load.shed_cost is None:
        return Terminal(-demand, reducible=drawn)
    shed = model.variable(0, drawn)
    model.pay_energy(model.price(lambda w: w[name]["shed_cost"]), shed)
    model.avoid(shed)
    return Terminal(shed - demand, {"shed": shed}, spare=-shed, reducible=drawn - shed)
