"""The prices that a window's objective is measured in.

Costs that break ties are a small share of the price level. Were that level the highest price, a single price spike or a
unit that never runs would make them outweigh what a store gains in all other hours.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.cases.case import Case
from gridcore.devices import Generator

#: The most that the level may be in ordinary prices. The dearest tie then costs 0.1 % of such a price.
_MOST_LEVEL = 10
#: The least that it may be as a share of the highest price, for the solvers' precision.
_LEAST_LEVEL = 1e-6

Signals = Mapping[str, Mapping[str, Floats]]


class PriceScale(NamedTuple):
    """Two prices, in the case's currency per unit of energy."""

    #: The unit of the objective: the highest price, unless that is far above the ordinary ones.
    level: float
    #: The highest price in size. Penalties, which must outweigh any gain, are multiples of it.
    highest: float


def price_scale(case: Case, signals: Signals, demand: Floats) -> PriceScale:
    """Return the scale of a window with these signals by device, whose devices can draw `demand` in each step."""
    rows = [row for keys in signals.values() for key, row in keys.items() if _is_price(key)]
    if case.grid and (rise := signals[case.grid[0]].get("quadratic_cost")) is not None:
        rows.append(2 * rise * demand)
    if case.grid and case.grid[1].tiers:
        rows += [signals[case.grid[0]]["buy_price"] + surcharge for surcharge in case.grid[1].surcharges]
    sizes = np.abs(rows)
    if not (highest := float(sizes.max(initial=0))):
        return PriceScale(1.0, 1.0)
    if highest <= _MOST_LEVEL * sizes[sizes > 0].min():
        return PriceScale(highest, highest)
    ordinary = _ordinary_price(case, signals, demand) or min(filter(None, (_quantile(row, 0.25) for row in sizes)))
    return PriceScale(float(np.clip(_MOST_LEVEL * ordinary, _LEAST_LEVEL * highest, highest)), highest)


def _ordinary_price(case: Case, signals: Signals, demand: Floats) -> float:
    """Return the merit order's price at half the demand in a cheap hour, or a lower selling price. 0 is for none."""
    offers = [
        (_quantile(signals[name]["energy_cost"], 0.25), unit.max_power)
        for name, unit in case.devices_of(Generator).items()
        if unit.is_electric
    ]
    selling = 0.0
    if case.grid:
        name, grid = case.grid
        most_import = np.mean(grid.power_bounds(signals[name], case.step_h)[1])
        offers.append((_quantile(signals[name]["buy_price"], 0.25), float(most_import)))
        selling = _quantile(signals[name]["sell_price"], 0.5)
    buying, open_demand = 0.0, demand.mean() / 2
    for price, power in sorted(offer for offer in offers if offer[0]):
        buying, open_demand = price, open_demand - power
        if open_demand <= 0:
            break
    return min(filter(None, (buying, selling)), default=0.0)


def _quantile(prices: Floats, share: float) -> float:
    """Return a quantile of the sizes of the prices that are not 0, and 0 if all are."""
    sizes = np.sort(np.abs(prices[prices != 0]))
    return float(sizes[int(share * (len(sizes) - 1))]) if len(sizes) else 0.0


def _is_price(key: str) -> bool:
    return key.endswith("_price") or key in ("energy_cost", "curtail_cost")
