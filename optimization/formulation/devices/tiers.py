"""The grid's tiers in the program: surcharges by the energy that each period imports."""

from functools import partial

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices.charges import Tiers
from optimization.formulation.devices.totals import Bend, pay_bend, per_window, period_totals
from optimization.formulation.model import Model
from optimization.formulation.periods import Periods, expected_import, imported_outside
from optimization.formulation.window import DRAW, FEED, Window


def charge_tiers(model: Model, name: str, tiers: Tiers, imported: cp.Expression) -> None:
    """Pay what the surcharges are above their lowest. That never falls with `imported`, which may thus be too high.

    Where a period has room for n windows like this one, each gets an nth of the energy that is left below a step.
    """
    periods = per_window(lambda w: Periods(w, tiers.period))
    model.pay_energy(model.price(lambda w: tiers.surcharge(0) - tiers.lowest), imported)
    total = period_totals(model, imported, lambda w: periods(w).hours, lambda w: periods(w).ends)

    def room(above: float, window: Window) -> Floats:
        return np.maximum(above - imported_outside(window, periods(window)), 0) / periods(window).uses

    def bend(above: float, rise: float, window: Window) -> Bend:
        at, left = periods(window), room(above, window)
        most = at.totals(window.power_bounds[name][FEED] * at.hours)
        expected = at.totals(np.maximum(expected_import(window), 0) * at.hours)
        return Bend(
            rise * at.ends, 0.0, at.at_ends(np.maximum(most - left, 0)), at.at_ends(left), at.at_ends(expected >= left)
        )

    for above, rise in tiers.changes:
        if above and rise:
            left = model.power(lambda w, above=above: periods(w).at_ends(room(above, w)))  # type: ignore[misc]
            pay_bend(model, total - left, partial(bend, above, rise))


def give_discount(model: Model, name: str, discount: float, net: cp.Expression) -> None:
    """Pay the lowest surcharge, which is negative, on the import where no buy price can carry it."""

    def bend(window: Window) -> Bend:
        bounds = window.power_bounds[name]
        is_import = expected_import(window) > -1e-4 * window.base_power
        return Bend(discount * window.hours, 0.0, bounds[FEED], bounds[DRAW], is_import)

    pay_bend(model, net, bend)
