"""Stores and cars in the program that may not charge while the site imports, or not discharge while it exports."""

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices import Device, Load
from optimization.formulation.model import Model
from optimization.formulation.window import DRAW, FEED, Window

#: On a network, a store may cover losses up to this share of the demand.
_LOSSES = 0.2


def ban_from_the_grid(model: Model, name: str, device: Device, charge: cp.Variable, discharge: cp.Variable) -> None:
    """Add the rules of a device whose `charge_from_grid` or `discharge_to_grid` is false."""
    imported, exported = model.variable(0), model.variable(0)
    unseen = model.variable(-model.leeway, model.leeway) if model.shape.has_bands else 0.0
    model.require(imported - exported + unseen == model.common("import"))
    model.avoid(imported, exported, weight=0.1)
    if "charge_from_grid" in device.grid_bans:
        _exclude(model, name, DRAW, charge, imported)
    if "discharge_to_grid" in device.grid_bans:
        _exclude(model, name, FEED, discharge, exported)


def _exclude(model: Model, name: str, side: int, flow: cp.Variable, exchange: cp.Variable) -> None:
    """Allow either a store's flow on one side, or the grid's flow that would serve it.

    Each has a limit that holds while the other is 0, and their shares of those add up to at most 1. That is exact for
    a site with firm loads and renewables, and so keeps the rule in nearly all steps without a binary.
    """

    def limits(window: Window) -> tuple[Floats, Floats]:
        most_flow, most_exchange = _limits(window, name, side)
        return np.minimum(most_flow, window.power_bounds[name][side]), most_exchange

    def ratio(window: Window) -> Floats:
        most_flow, most_exchange = limits(window)
        return most_exchange / np.where(most_flow > 1e-3 * window.base_power, most_flow, np.inf)

    def pair(window: Window) -> tuple[Floats, Floats, Floats]:
        most_flow, most_exchange = limits(window)
        has_leeway = (np.arange(window.steps) == 0) & model.shape.has_bands
        most_flow = np.where(has_leeway, window.power_bounds[name][side], most_flow)
        return most_flow, most_exchange, np.minimum(most_flow, most_exchange)

    lifted = model.variable(0, model.leeway) if model.shape.has_bands else 0.0
    model.require(
        flow - lifted <= model.power(lambda w: limits(w)[0]),
        cp.multiply(model.data(ratio), flow - lifted) + exchange <= model.power(lambda w: limits(w)[1]),
    )
    model.never_both(flow, exchange, lambda w: (*pair(w)[:2], pair(w)[2] > 0))


def _limits(window: Window, name: str, side: int) -> tuple[Floats, Floats]:
    """Return the most that a store can draw or feed without the grid, and that the grid can carry without the store."""
    case = window.case
    assert case.grid is not None
    key = "charge_from_grid" if side == DRAW else "discharge_to_grid"
    banned = [other for other, device in case.devices.items() if key in device.grid_bans]

    def total(side: int, without: list[str]) -> Floats:
        sides = (bounds[side] for device, bounds in window.electric_bounds.items() if device not in without)
        return np.zeros(window.steps) + sum(sides)

    firm = sum(
        np.maximum(window[load]["power"], 0)
        for load, device in case.devices_of(Load).items()
        if device.is_rigid and device.is_electric and load not in case.tariff_of
    )
    grid = case.grid[0]
    if side == FEED:
        demand = total(DRAW, [grid, name]) * (1 + _LOSSES * bool(case.network))
        return demand, np.maximum(total(FEED, [grid, *banned]) - firm, 0)
    most_import = window.most_import if case.network else total(DRAW, [grid, *banned])
    return np.maximum(total(FEED, [grid, name]) - firm, 0), most_import
