"""Stores and cars in the program that may not charge while the site imports, or not discharge while it exports."""

from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.base.columns import column_name
from gridcore.devices import Device, Grid, Load, Storage, Vehicle
from optimization.formulation.model import Model
from optimization.formulation.products import product
from optimization.formulation.window import DRAW, FEED, Window

#: On a network, a store may cover losses up to this share of the demand.
_LOSSES = 0.2


def ban_from_the_grid(model: Model, name: str, device: Device, charge: cp.Variable, discharge: cp.Variable) -> None:
    """Add the rules of a device whose `charge_from_grid` or `discharge_to_grid` is false."""
    imported, exported = model.variable(0), model.variable(0)
    unseen = model.variable(-model.leeway, model.leeway) if model.shape.has_bands else 0.0
    model.require(imported - exported + unseen == model.common("import"))
    model.avoid(imported, exported, weight=0.1)
    model.expect_close_choices()
    if "charge_from_grid" in device.grid_bans:
        _exclude(model, name, DRAW, charge, imported)
    if "discharge_to_grid" in device.grid_bans:
        _exclude(model, name, FEED, discharge, exported)


def _exclude(model: Model, name: str, side: int, flow: cp.Variable, exchange: cp.Variable) -> None:
    """Allow either a device's flow on one side, or the grid's flow that would serve it.

    Each has a limit that holds while the other is 0, and their shares of those add up to at most 1. That is exact for
    a site with firm loads and renewables, and so keeps the rule in nearly all steps without a binary.
    """
    case, key = model.case, ("charge_from_grid", "discharge_to_grid")[side]
    banned = [other for other, device in case.devices.items() if key in device.grid_bans]
    lifted = model.variable(0, model.leeway) if model.shape.has_bands else 0.0

    def most_flow(window: Window) -> Floats:
        return np.minimum(_without_the_grid(window, name, side), window.power_bounds[name][side])

    def share_the_step(left_out: list[str], their_flows: Any = 0.0) -> None:
        def ratio(window: Window) -> Floats:
            most = most_flow(window)
            return _of_the_grid(window, left_out, side) / np.where(most > 1e-3 * window.base_power, most, np.inf)

        most_exchange = model.power(lambda w: _of_the_grid(w, left_out, side))
        model.require(product(model.data(ratio), flow - lifted) + exchange <= most_exchange + their_flows)

    def pair(window: Window) -> tuple[Floats, Floats, Bools]:
        has_leeway = (np.arange(window.steps) == 0) & model.shape.has_bands
        most = np.where(has_leeway, window.power_bounds[name][side], most_flow(window))
        most_exchange = _of_the_grid(window, banned, side)
        return most, most_exchange, np.minimum(most, most_exchange) > 0

    model.require(flow - lifted <= model.power(most_flow))
    share_the_step(banned)
    # Other stores and cars seldom run at their limits. So the same holds again with their flows in place of those.
    two_way = case.devices_of(Storage) | case.devices_of(Vehicle)
    if others := [other for other, device in two_way.items() if device.is_electric and other not in banned]:
        flows = (model.common(column_name(other, ("drawn", "fed")[side])) for other in others)
        share_the_step(banned + others, sum(flows))
    model.never_both(flow, exchange, pair)


def _without_the_grid(window: Window, name: str, side: int) -> Floats:
    """Return the most that a device can draw from the others, or feed to them."""
    if side == FEED:
        return _total(window, [name], DRAW) * (1 + _LOSSES * bool(window.case.network))
    return _surplus(window, [name])


def _of_the_grid(window: Window, left_out: list[str], side: int) -> Floats:
    """Return the most import for what the devices draw, or export of what they feed, with some left out."""
    if side == FEED:
        return _surplus(window, left_out)
    return window.most_import if window.case.network else _total(window, left_out, DRAW)


def _total(window: Window, left_out: list[str], side: int) -> Floats:
    """Return the most that the devices can draw or feed, without the grid and some others."""
    ignored = {*left_out, *window.case.devices_of(Grid)}
    bounds = window.electric_bounds
    return np.zeros(window.steps) + sum(sides[side] for name, sides in bounds.items() if name not in ignored)


def _surplus(window: Window, left_out: list[str]) -> Floats:
    """Return the most that those devices can feed beyond the loads that must be served."""
    case = window.case
    firm = sum(
        np.maximum(window[name]["power"], 0)
        for name, load in case.devices_of(Load).items()
        if load.is_rigid and load.is_electric and name not in case.tariff_of
    )
    return np.maximum(_total(window, left_out, FEED) - firm, 0)
