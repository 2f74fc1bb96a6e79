"""What the parts of the grid's tariff share in the program: totals by billing period, and prices that bend at 0."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from optimization.formulation.model import PRESSING, Getter, Model
from optimization.formulation.products import product
from optimization.formulation.window import Window

T = TypeVar("T")


def per_window(work: Callable[[Window], T]) -> Callable[[Window], T]:
    """Return a function that does its work once for the several parameters that take their numbers from it."""
    return lru_cache(maxsize=1)(work)


def period_totals(model: Model, power: cp.Expression, weights: Getter, ends: Getter) -> cp.Expression:
    """Return each period's weighted sum of a power in its last step, and 0 in the others. `ends` is 1 in the last.

    A running sum needs no matrix of periods by steps, so one compiled program serves wherever the periods begin.
    """
    so_far, carried = model.variable(), model.variable()
    model.require(
        so_far == model.previous(carried, np.zeros(1)) + product(model.data(weights), power),
        carried == product(model.data(lambda w: 1 - ends(w)), so_far),
    )
    return so_far - carried


class Bend(NamedTuple):
    """The cost of an amount whose price changes at 0, in the case's units. Each entry is one number, or one by step."""

    #: What each unit above 0 costs, and what each unit below 0 earns.
    above: Any
    below: Any
    #: How far the amount can be above 0, and below.
    most_above: Any
    most_below: Any
    #: Whether it is expected to be above 0.
    is_above: Any

    def convex(self) -> "Bend":
        """Return the bend with the expected side's price on both sides where it is concave, which never costs less."""
        is_concave, price = self.below > self.above, np.where(self.is_above, self.above, self.below)
        return self._replace(
            above=np.where(is_concave, price, self.above), below=np.where(is_concave, price, self.below)
        )


def pay_bend(model: Model, amount: cp.Expression, bend: Callable[[Window], Bend]) -> None:
    """Pay for an amount in the model's units. A concave bend gets a binary, or in a relaxed program is made convex."""
    terms = per_window(lambda w: bend(w).convex() if model.shape.relaxed else bend(w))
    above = model.variable(0, model.power(lambda w: terms(w).most_above))
    below = model.variable(0, model.power(lambda w: terms(w).most_below))
    model.require(above - below == amount)
    model.pay(model.price(lambda w: terms(w).above) @ above - model.price(lambda w: terms(w).below) @ below)

    def limits(window: Window) -> tuple[Floats, Floats, Any]:
        at = terms(window)
        return at.most_above, at.most_below, PRESSING * ((at.below > at.above) & (at.most_above * at.most_below > 0))

    model.never_both(above, below, limits)


def pay_anyway(model: Model, money: Getter) -> None:
    """Pay an amount that no decision changes, so that the objective is the bill. Bounds on the bill rest on that."""
    model.pay(model.price(lambda w: money(w) / model.base_power, 1) @ model.variable(1, 1, shape=1))
