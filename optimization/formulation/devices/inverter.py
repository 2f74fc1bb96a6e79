"""An inverter's reactive power in the program."""

import cvxpy as cp
import numpy as np

from gridcore.devices import InverterBased
from optimization.formulation.model import Model

#: The sides of the half polygon that stands for a rating in a linear program. It gives up 0.12 % at most.
_SIDES = 32


def inverter_reactive(model: Model, inverter: InverterBased, power: cp.Expression) -> dict[str, cp.Expression]:
    """Keep an inverter's apparent power within its rating, and return its reactive power for `Terminal.powers`.

    The rating is a cone on a radial network, and a polygon on a mesh. Nothing is added if it sets no reactive power.
    """
    network = model.case.network
    if not inverter.sets_reactive or network is None:
        return {}
    rating = inverter.rating / model.base_power
    given, taken = model.variable(0), model.variable(0)
    model.decide_before_reading(given, taken)
    model.avoid(given, taken, weight=0.1)
    if network.is_radial:
        model.require_norm(cp.Constant(np.full(model.steps, rating)), power, given - taken)
    else:
        angles = np.pi * (np.arange(_SIDES)[:, None] + 0.5) / _SIDES
        sides = np.hstack([np.cos(angles), np.sin(angles)]) @ cp.vstack([power, given + taken])
        model.require(sides <= rating * np.cos(np.pi / 2 / _SIDES))
    return {"reactive": given - taken}
