"""How the simulator keeps a store or a car from charging while the site imports, or discharging while it exports.

The plant is first balanced without that rule. A device that breaks it then gets a lower limit on its power, and the
plant is balanced again. Arrays have the shape (states, all devices), unless noted.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.cases.case import Case
from gridcore.simulation.devices import DeviceModel, Situation

#: By the key of a ban, the key of the limit that enforces it, and the sign of a power in that direction.
_LIMITS = {"charge_from_grid": ("max_charge_power", -1), "discharge_to_grid": ("max_discharge_power", 1)}
#: As a share of the largest power in a step. Below it, an exchange with the grid is rounding.
_ROUNDING = 1e-7
#: For so many rounds a device gives up only what the grid carries. Losses and other devices' answers can leave a rest.
_GENTLE_ROUNDS = 5


class GridBans:
    """The devices with `charge_from_grid: false` or `discharge_to_grid: false`, in a case that has a grid."""

    def __init__(self, case: Case, device_models: Mapping[str, DeviceModel[Any, Any]]) -> None:
        self._device_models, self._grid = device_models, device_models["grid"].places[0]
        banned = {ban: np.array([ban in device.grid_bans for device in case.devices.values()]) for ban in _LIMITS}
        self._banned = {_LIMITS[ban]: is_banned for ban, is_banned in banned.items() if is_banned.any()}

    def _breaches(self, powers: Floats) -> dict[str, tuple[Floats, Floats]]:
        """Return by a limit's key the power with which each device breaks its rule, and the grid's, as (states, 1)."""
        negligible, found = _ROUNDING * np.abs(powers).max(axis=1, keepdims=True) + 1e-12, {}
        for (key, sign), is_banned in self._banned.items():
            flow, exchange = sign * powers, -sign * powers[:, [self._grid]]
            found[key] = flow * (is_banned & (flow > negligible) & (exchange > negligible)), exchange
        return found

    def are_broken(self, powers: Floats) -> Bools:
        """Return for each state whether the powers break any device's rule."""
        return np.any([flow.any(axis=1) for flow, _ in self._breaches(powers).values()], axis=0)

    def tightened(
        self, situations: Mapping[str, Situation[Any]], powers: Floats, ac_per_dc: Floats | float, attempt: int
    ) -> dict[str, Situation[Any]]:
        """Return by kind the situations with lower limits for the devices that break their rule at these `powers`."""
        changed: dict[str, Situation[Any]] = {}
        for key, (flow, exchange) in self._breaches(powers).items():
            at_bus = (flow * ac_per_dc).sum(axis=1, keepdims=True)
            kept = np.maximum(at_bus - np.abs(exchange), 0.0) / np.maximum(at_bus, 1e-300) * (attempt < _GENTLE_ROUNDS)
            for kind, device_model in self._device_models.items():
                if (banned := flow[:, device_model.places]).any():
                    now = changed.get(kind, situations[kind])
                    limit = np.where(banned > 0, banned * kept, now.values.get(key, np.nan))
                    changed[kind] = now._replace(values={**now.values, key: limit})
        return changed
