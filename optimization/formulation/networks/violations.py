"""A network's limits as soft constraints, with the messages that explain a violation to the user."""

from collections.abc import Callable

import cvxpy as cp

from gridcore.base.arrays import Floats, Ints
from gridcore.networks import Network
from optimization.formulation.model import VIOLATION_PRICE, Model
from optimization.formulation.window import Window


def voltage_violation(
    model: Model, network: Network, buses: Ints, voltages: Callable[[], Floats]
) -> cp.Variable | float:
    """Return by how much the voltage limits of these buses are violated: (buses, steps), or 0 if they are hard.

    `voltages` gives an answer's magnitudes in per unit, of shape (all buses, steps).
    """

    def explain(window: Window, step: int, excess: Floats) -> str:
        bus = buses[excess.argmax()]
        voltage = voltages()[bus, step]
        limit, remedy = f"above max_voltage {network.max_voltage[bus]:g}", "let generation there fall"
        if voltage < max(network.min_voltage[bus], min(network.max_voltage[bus], 1) - 0.01):
            limit, remedy = f"below min_voltage {network.min_voltage[bus]:g}", "give a load there a shed_cost"
        return (
            f'bus "{network.buses[bus]}" is at {voltage:.4f} per unit at {window.time(step)}, {limit}; '
            f"widen the limit, or {remedy}"
        )

    return model.violation(10 * VIOLATION_PRICE, explain, rows=len(buses))


def line_violation(model: Model, network: Network, branches: Ints, *, excused: bool = False) -> cp.Variable | float:
    """Return the power above these branches' ratings: (branches, steps), or 0 if the ratings are hard.

    A violation that is `excused` has its price, but does not make the schedule infeasible.
    """

    def explain(window: Window, step: int, excess: Floats) -> str:
        branch = branches[excess.argmax()]
        return (
            f'line "{network.branches[branch]}" is {excess.max() * model.base_power:.4g} {model.case.power_unit} '
            f"above its max_power {network.max_power[branch]:g} at {window.time(step)}; raise the limit, "
            "or give a load behind it a shed_cost"
        )

    return model.violation(
        VIOLATION_PRICE / 10, explain, rows=len(branches), verdict="excused" if excused else "infeasible"
    )
