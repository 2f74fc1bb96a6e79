"""What an agent that values stored energy is told of a day: for each step, a summary of the forecast from there on."""

from dataclasses import dataclass

import numpy as np

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, HOUR, wall_clock_nanoseconds
from gridcore.cases.conditions import Conditions
from gridcore.simulation.physics import Physics

#: The columns of `DayForecast.summary`, by unit. A checkpoint depends on their order.
TIMES, POWERS, ENERGIES, PRICES = slice(0, 6), slice(6, 10), slice(10, 14), slice(14, 24)
#: The column with the highest net load in the rest of the day.
HIGHEST_NET_LOAD = 9


@dataclass(frozen=True, eq=False)
class DayForecast:
    """The forecast of a site's day, as it is issued before the first step. Nothing in it reaches past the day's end.

    The first axis of each array runs over the steps of a day, or over the states of a batch. The shapes below leave
    that axis out. Power is in the case's unit.
    """

    months: Ints
    #: The day's number, counted from 1970.
    days: Ints
    #: How many steps of the day follow this one.
    steps_left: Ints
    #: Of shape (24,): the time, and the net load, the energy and the prices to come.
    summary: Floats
    #: Of shape (renewables,): 0 where importing is cheaper than a plant's own energy, and else infinite.
    caps: Floats
    #: Of shape (renewables,): 0 where a plant is to be curtailed rather than export, and else NaN.
    min_powers: Floats


def build_day_forecast(physics: Physics, expected: Conditions) -> DayForecast:
    """Return the forecast of each of some steps, which are the rest of one day."""
    case = physics.case
    assert case.grid is not None
    name, grid = case.grid
    net, steps = case.net_load(expected), np.arange(len(expected))
    buy, sell = grid.marginal_prices(expected.values[name])
    days, clock = np.divmod(wall_clock_nanoseconds(expected.times), DAY.value)
    steps_per_hour = max(HOUR // case.step, 1)

    # These have the shape (steps, steps), with a row for each step from which the others are seen.
    leads = steps - steps[:, None]
    is_rest, is_later = leads >= 0, leads > 0
    in_an_hour, in_four_hours = (is_rest & (leads <= hours * steps_per_hour) for hours in (1, 4))
    stores = physics.device_models["storage"]
    round_trip = (stores.charge_efficiency * stores.discharge_efficiency).max()
    is_dearer = is_later & (buy * round_trip > buy[:, None])
    is_before_dearer = is_later & ~np.logical_or.accumulate(is_dearer, axis=1)
    has_dearer = is_dearer.any(axis=1)

    def lowest(values: Floats, where: np.ndarray) -> Floats:
        return np.where(where, values, np.inf).min(axis=1)

    def highest(values: Floats, where: np.ndarray) -> Floats:
        return np.where(where, values, -np.inf).max(axis=1)

    demand, surplus = np.maximum(net, 0) * case.step_h, np.maximum(-net, 0) * case.step_h
    angle, first = 2 * np.pi * clock / DAY.value, expected.times[0]
    summary = [
        np.sin(angle),
        np.cos(angle),
        clock / DAY.value,
        np.full(len(steps), first.day_of_week >= 5),
        # Without a demand charge, the day of the month would only let an agent learn its training days by heart.
        np.full(len(steps), 1 - first.day / first.days_in_month if case.billing.gauges else 0.0),
        has_dearer / (1 + is_before_dearer.sum(axis=1) * case.step_h),
        net,
        in_an_hour @ net / in_an_hour.sum(axis=1),
        in_four_hours @ net / in_four_hours.sum(axis=1),
        highest(net, is_rest),
        is_later @ demand,
        is_later @ surplus,
        is_dearer @ demand,
        is_before_dearer @ surplus,
        buy,
        sell,
        highest(buy, in_an_hour) - buy,
        highest(buy, in_four_hours) - buy,
        highest(buy, is_rest) - buy,
        lowest(buy, in_four_hours) - buy,
        lowest(buy, is_rest) - buy,
        lowest(buy, is_before_dearer | (leads == 0)) - buy,
        highest(sell, is_rest) - sell,
        lowest(sell, is_rest) - sell,
    ]
    plant_costs = np.zeros((len(steps), 0))
    if plants := physics.device_models.get("renewable"):
        plant_costs = np.zeros((len(steps), len(plants.names))) + plants.marginal_costs(
            plants.pack_values(expected.values)
        )
    return DayForecast(
        months=expected.months,
        days=days,
        steps_left=steps[::-1],
        summary=np.column_stack(summary),
        caps=np.where(buy[:, None] < plant_costs, 0.0, np.inf),
        min_powers=np.where(sell[:, None] < plant_costs, 0.0, np.nan),
    )
