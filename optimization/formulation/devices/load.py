"""Loads in the program, and their shedding."""

import cvxpy as cp
import numpy as np

from gridcore.devices import Load
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import Model


@formulation(Load)
def add_load(model: Model, name: str, load: Load) -> Terminal:
    demand, drawn = model.power(lambda w: w[name]["power"]), model.power(lambda w: np.maximum(w[name]["power"], 0))
    if tariff := model.case.tariff_of.get(name):
        change = cp.multiply(drawn, model.common(f"{tariff}.response"))
        demand, drawn = demand + change, drawn + change
    if load.shed_cost is None:
        return Terminal(-demand)
    shed = model.variable(0, drawn)
    model.pay_energy(model.price(lambda w: w[name]["shed_cost"]), shed)
    model.avoid(shed)
    return Terminal(shed - demand, {"shed": shed}, spare=-shed)
