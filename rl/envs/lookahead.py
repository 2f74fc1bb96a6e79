"""What an agent is told before a step: the forecast, the day-ahead plan and the outage that it knows of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import HOUR
from gridcore.cases.case import Case
from gridcore.control.interface import Plan
from gridcore.simulation.physics import ByKind, Physics

_LOOK_AHEAD = 4 * HOUR
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Lookahead:
    """Each array has the steps, or the states of a batch, along its first axis."""

    #: The forecast of this step.
    values: ByKind
    months: Ints
    outages: Ints
    #: Steps of the day that follow this one.
    steps_left: Ints
    #: By unit: whether it is to run, and in how many steps it is to stop.
    on: Bools
    stop_in: Floats
    #: By store: the planned power in this step, and on average over the next hour and the next four.
    store_powers: Floats
    #: By store: the planned charge at the step's start and at its end.
    store_socs: Floats
    #: The market position, and the highest import of the day's plan.
    trade: Floats
    #: The net load now, and its mean over the next hour and the next four; then the same less what the plan expected.
    net_loads: Floats
    #: What importing costs on average in the next hour, and at least and at most in the next four and today.
    prices: Floats


def look_ahead_steps(case: Case) -> int:
    return max(_LOOK_AHEAD // case.step, 1)


def brief(physics: Physics, plan: Plan, values: ByKind, net_ahead: Floats, outages: Ints) -> Lookahead:
    """Return the briefings for the first steps of a plan, of which only that day is used.

    `values` and `outages` are what is expected in each of these steps at its start, and `net_ahead` the net load that
    is expected from then on, of shape (steps, `look_ahead_steps`).
    """
    case, (count, leads) = physics.case, net_ahead.shape
    length = int(np.append(plan.conditions.day_ends[:-1], True).argmax()) + 1
    steps, hour = np.arange(count), max(HOUR // case.step, 1)
    ahead = steps[:, None] + np.arange(leads)
    today, rows = ahead < length, np.minimum(ahead, length - 1)
    weights = np.stack([today & (np.arange(leads) < span) for span in (1, hour, leads)], axis=1)
    weights = weights / weights.sum(axis=2, keepdims=True)

    def planned(kind: str, suffix: str = "") -> Floats:
        names = physics.device_models[kind].names if kind in physics.device_models else ()
        return np.array([plan.columns[name + suffix][:length] for name in names]).reshape(len(names), length).T

    def means(windows: Floats) -> Floats:
        return (weights @ windows[..., None])[..., 0]

    on, socs, powers = planned("generator", ".on") > 0.5, planned("storage", ".soc"), planned("storage")
    next_off = np.minimum.accumulate(np.where(on, np.inf, np.arange(length)[:, None])[::-1])[::-1]
    before = socs + physics.device_models["storage"].charge_used(powers) if "storage" in physics.device_models else socs
    trade, price = np.zeros((count, 2)), np.zeros(length)
    if case.grid:
        name, grid = case.grid
        trade[:, 0] = plan.columns[f"{name}.position"][:count] if grid.imbalance else 0.0
        trade[:, 1] = np.maximum.accumulate(plan.columns[name][:length][::-1])[::-1][:count]
        price = grid.marginal_prices(plan.conditions.values[name])[0][:length]
    prices = [means(price[rows])[:, 1], price[rows].min(axis=1), price[rows].max(axis=1)]
    prices += [extreme.accumulate(price[::-1])[::-1][:count] for extreme in (np.minimum, np.maximum)]
    return Lookahead(
        values=values,
        months=plan.conditions.months[:count],
        outages=outages,
        steps_left=length - 1 - steps,
        on=on[:count],
        stop_in=next_off[:count] - steps[:, None],
        store_powers=weights @ powers[rows],
        store_socs=np.stack([before[:count], socs[:count]], axis=1),
        trade=trade,
        net_loads=np.hstack([means(net_ahead), means(net_ahead - case.net_load(plan.conditions)[rows])]),
        prices=np.column_stack(prices),
    )


def mapped(function: Callable[..., Any], first: T, *others: T) -> T:
    """Apply a function to the arrays in some mappings and dataclasses of one structure."""
    if isinstance(first, Mapping):
        return {key: mapped(function, *(each[key] for each in (first, *others))) for key in first}  # type: ignore[index, return-value]
    if is_dataclass(first):
        parts = (mapped(function, *(getattr(each, own.name) for each in (first, *others))) for own in fields(first))
        return type(first)(*parts)  # type: ignore[misc]
    return first if first is None else function(first, *others)
