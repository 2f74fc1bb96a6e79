"""How the simulator keeps a store from charging while the site imports, or discharging while it exports.

The plant is first balanced without that rule. A store that breaks it then gets a lower limit on its power, and the
plant is balanced again. Arrays have the shape (states, stores), unless noted.
"""

from typing import Any

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.simulation.devices import Situation
from gridcore.simulation.devices.storage import StorageModel

#: By the key of a limit, the sign of a store's power in that direction.
_SIGNS = {"max_charge_power": -1, "max_discharge_power": 1}
#: As a share of the largest power in a step. Below it, an exchange with the grid is rounding.
_ROUNDING = 1e-7
#: For so many rounds a store gives up only what the grid carries. Losses and other devices' answers can leave a rest.
_GENTLE_ROUNDS = 5


class GridBans:
    """The stores with `charge_from_grid: false` or `discharge_to_grid: false`."""

    def __init__(self, stores: StorageModel, grid_place: int) -> None:
        self._stores, self._grid = stores, grid_place

    def _breaches(self, powers: Floats) -> dict[str, tuple[Floats, Floats]]:
        """Return by a limit's key the power with which each store breaks its rule, and the grid's, as (states, 1)."""
        negligible, found = _ROUNDING * np.abs(powers).max(axis=1, keepdims=True) + 1e-12, {}
        for key, is_banned in self._stores.bans.items():
            flow, exchange = _SIGNS[key] * powers[:, self._stores.places], -_SIGNS[key] * powers[:, [self._grid]]
            found[key] = flow * (is_banned & (flow > negligible) & (exchange > negligible)), exchange
        return found

    def are_broken(self, powers: Floats) -> Bools:
        """Return for each state whether all devices' powers break any store's rule."""
        return np.any([flow.any(axis=1) for flow, _ in self._breaches(powers).values()], axis=0)

    def tightened(self, now: Situation[Any], powers: Floats, ac_per_dc: Floats | float, attempt: int) -> Situation[Any]:
        """Return the stores' situation with lower limits for those that break their rule at all devices' `powers`."""
        values = dict(now.values)
        for key, (flow, exchange) in self._breaches(powers).items():
            at_bus = (flow * ac_per_dc).sum(axis=1, keepdims=True)
            kept = np.maximum(at_bus - np.abs(exchange), 0.0) / np.maximum(at_bus, 1e-300) * (attempt < _GENTLE_ROUNDS)
            values[key] = np.where(flow > 0, flow * kept, values.get(key, np.nan))
        return now._replace(values=values)
