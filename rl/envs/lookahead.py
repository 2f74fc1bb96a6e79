"""What an agent is told before a step: the forecast, the day-ahead plan and any outage that is known."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import HOUR
from gridcore.base.columns import Quantity, column_name
from gridcore.cases.case import Case
from gridcore.control.interface import Plan
from gridcore.simulation.physics import ByKind, Physics

_LOOKAHEAD = 4 * HOUR
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Lookahead:
    """What is expected of a step and of the hours after it. Nothing in it reaches past the end of the step's day.

    The first axis of each array runs over the steps of a day, or over the states of a batch. The shapes below leave
    that axis out. Power is in the case's unit.
    """

    #: The forecast of the devices' signals in this step, by kind and key.
    values: ByKind
    months: Ints
    #: The number of the branch that is known to be out, or `INTACT`.
    outages: Ints
    #: How many steps of the day follow this one.
    steps_left: Ints
    #: Of shape (generators,): whether the plan has each one on, and in how many steps it stops it (infinite if never).
    on: Bools
    stop_in: Floats
    #: Of shape (3, stores): the planned power in this step, and its mean over the next hour and the next four.
    store_powers: Floats
    #: Of shape (2, stores): the planned state of charge at the step's start and at its end.
    store_socs: Floats
    #: Of shape (2,): the day-ahead market position, and the highest import in the rest of the day's plan.
    trade: Floats
    #: Of shape (6,): the net load now and its mean over the next hour and the next four, then those less the plan's.
    net_loads: Floats
    #: Of shape (5,): the import price's mean over the next hour, its lowest and highest in the next four, and its
    #: lowest and highest in the rest of the day.
    prices: Floats


def lookahead_steps(case: Case) -> int:
    """Return how many steps of forecast an agent sees, the current one included."""
    return max(_LOOKAHEAD // case.step, 1)


def steps_in_first_day(plan: Plan) -> int:
    """Return how many of a plan's steps lie in the day on which it begins."""
    return int(np.append(plan.conditions.day_ends[:-1], True).argmax()) + 1


def build_lookahead(physics: Physics, plan: Plan, values: ByKind, net_ahead: Floats, outages: Ints) -> Lookahead:
    """Return the lookahead of each of the first steps of a plan, of which only the first day is used.

    Parameters
    ----------
    values, outages
        The devices' signals and the branch that is out, as they are expected for each step at its start.
    net_ahead
        The net load that is expected from each step's start on, of shape (steps, `lookahead_steps`).
    """
    case, device_models = physics.case, physics.device_models
    count, leads = net_ahead.shape
    steps = np.arange(count)
    steps_today = steps_in_first_day(plan)
    steps_per_hour = max(HOUR // case.step, 1)
    ahead = steps[:, None] + np.arange(leads)
    is_today = ahead < steps_today
    rows = np.minimum(ahead, steps_today - 1)
    # Of shape (steps, 3, leads). They average over this step, the next hour and all leads.
    weights = np.stack([is_today & (np.arange(leads) < span) for span in (1, steps_per_hour, leads)], axis=1)
    weights = weights / weights.sum(axis=2, keepdims=True)

    def planned(kind: str, quantity: str = "") -> Floats:
        """Return a quantity, by default the power, of a kind's devices, of shape (steps today, devices)."""
        names = device_models[kind].names if kind in device_models else ()
        columns = [plan.columns[column_name(name, quantity)][:steps_today] for name in names]
        return np.array(columns).reshape(len(names), steps_today).T

    def means(windows: Floats) -> Floats:
        return (weights @ windows[..., None])[..., 0]

    def rest_of_day(extreme: np.ufunc, series: Floats) -> Floats:
        """Return the lowest or the highest value from each step on."""
        return extreme.accumulate(series[::-1])[::-1][:count]

    on = planned("generator", Quantity.ON) > 0.5
    next_off = rest_of_day(np.minimum, np.where(on, np.inf, np.arange(steps_today)[:, None]))
    store_powers, end_socs = planned("storage"), planned("storage", Quantity.SOC)
    start_socs = end_socs
    if stores := device_models.get("storage"):
        start_socs = end_socs + stores.charge_used(store_powers)
    trade, price = np.zeros((count, 2)), np.zeros(steps_today)
    if case.grid:
        name, grid = case.grid
        trade[:, 0] = plan.columns[Quantity.POSITION.of(name)][:count] if grid.imbalance else 0.0
        trade[:, 1] = rest_of_day(np.maximum, plan.columns[name][:steps_today])
        price = grid.marginal_prices(plan.conditions.values[name])[0][:steps_today]
    prices = [
        means(price[rows])[:, 1],
        price[rows].min(axis=1),
        price[rows].max(axis=1),
        rest_of_day(np.minimum, price),
        rest_of_day(np.maximum, price),
    ]
    return Lookahead(
        values=values,
        months=plan.conditions.months[:count],
        outages=outages,
        steps_left=steps_today - 1 - steps,
        on=on[:count],
        stop_in=next_off - steps[:, None],
        store_powers=weights @ store_powers[rows],
        store_socs=np.stack([start_socs[:count], end_socs[:count]], axis=1),
        trade=trade,
        net_loads=np.hstack([means(net_ahead), means(net_ahead - case.net_load(plan.conditions)[rows])]),
        prices=np.column_stack(prices),
    )


def map_arrays(function: Callable[..., Any], first: T, *others: T) -> T:
    """Return a nest of mappings and dataclasses like `first`, with `function` applied to each array in it.

    `others` have the same structure, and give the function its further arguments. None stays None.
    """
    nests: tuple[Any, ...] = (first, *others)
    if isinstance(first, Mapping):
        return {key: map_arrays(function, *(nest[key] for nest in nests)) for key in first}  # type: ignore[return-value]
    if is_dataclass(first):
        parts = (map_arrays(function, *(getattr(nest, field.name) for nest in nests)) for field in fields(first))
        return type(first)(*parts)  # type: ignore[misc]
    return first if first is None else function(*nests)
