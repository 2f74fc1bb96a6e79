"""The features and actions of an agent that values stored energy, for a site with batteries behind one meter.

The more a store holds, the less its next unit of energy is worth. All that one step needs of that falling curve is
where it crosses the step's prices, and those four states of charge are a store's actions:

- up to the first, charge is worth more than it costs from the grid, so the store buys;
- down to the second, it is worth less than the import that it saves, so the store covers the load;
- up to the third, it is worth more than a surplus would earn, so the store takes that surplus;
- down to the fourth, it is worth less than it sells for, so the store exports.

They give the band within which the store follows the meter. Under a demand charge, one more action is the import up to
which the month's peak may rise. Actions of 0 are the self-consumption rule. Power is in the case's unit.
"""

from typing import Any, NamedTuple

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.base.limits import UNLIMITED, clip
from gridcore.cases.case import Case
from gridcore.devices import Grid, Load, Renewable, Storage
from gridcore.devices.state import SetPoint
from gridcore.simulation.physics import ByKind, Physics
from rl.envs.actions import Scales
from rl.envs.day_forecast import ENERGIES, HIGHEST_NET_LOAD, POWERS, PRICES, DayForecast
from rl.envs.observations import BOUND

#: The number of actions for each store.
LEVELS = 4
#: The unit of the features of power, and the peak that an action of 1 allows, in multiples of the mean demand.
_POWER_UNIT, _HIGHEST_PEAK = 2.0, 5.0


def obstacle_to_valuing(case: Case) -> str | None:
    """Return in words what a case has that the value of stored energy alone does not settle, or None."""
    if case.network:
        return "a network"
    if not case.grid:
        return "no grid"
    if case.grid[1].imbalance:
        return "imbalance prices"
    for name, device in case.devices.items():
        if not isinstance(device, Grid | Load | Renewable | Storage):
            return f'"{name}", of type {device.type}'
        if "shed_cost" in device.signals:
            return f'"{name}", with a shed_cost'
    return None if case.devices_of(Storage) else "no store"


class ValueObservation(NamedTuple):
    """An agent's input before a step."""

    forecast: DayForecast
    #: Of shape (states, stores).
    socs: Floats
    #: Of shape (states, 1): the month's highest import so far.
    peaks: Floats
    #: The policy's input, of shape (states, features), in single precision.
    features: Floats


class ValueInterface:
    """Translates between a site and an agent: from states to features, and from actions to bands."""

    def __init__(self, physics: Physics, scales: Scales) -> None:
        self.physics, self.scales = physics, scales
        self._stores = stores = physics.device_models["storage"]
        self._empty, self._full = stores.limit("min_soc"), stores.limit("max_soc")
        self._most_gain = -stores.charge_used(-np.minimum(stores.limit("max_charge_power"), UNLIMITED))
        self._holds_daily = np.array([store.end_soc is not None for store in stores.devices])
        self._has_daily_target = bool(self._holds_daily.any())
        self._has_demand_charge = bool(physics.case.billing.gauges)
        count = len(stores.names)
        #: What follows the plant's features: by kind, its number of devices, and the number of features for each.
        self.blocks = {"storage_value": (count, 1)} | ({"peak": (1, 2)} if self._has_demand_charge else {})
        #: The numbers of all actions and of all features.
        self.actions = LEVELS * count + self._has_demand_charge
        self.width = PRICES.stop + count + 2 * self._has_demand_charge
        self._units = np.ones(self.width)
        self._units[POWERS] = self._units[PRICES.stop + count :] = _POWER_UNIT * scales.power
        self._units[ENERGIES], self._units[PRICES] = 2 * stores.capacity.sum(), scales.price

    def observe(self, forecast: DayForecast, state: ByKind) -> ValueObservation:
        """Return what an agent sees of a batch of states."""
        socs, meter = state["storage"].soc, state["grid"]
        peaks, parts = meter.peak * (meter.month == forecast.months[:, None]), [forecast.summary, socs]
        if self._has_demand_charge:
            parts += [peaks, forecast.summary[:, HIGHEST_NET_LOAD, None] - peaks]
        features = clip(np.concatenate(parts, axis=1) / self._units, -BOUND, BOUND)
        return ValueObservation(forecast, socs, peaks, features.astype(np.float32))

    def bands(self, seen: ValueObservation, actions: Floats, *, is_last_day: Bools | bool) -> tuple[Floats, Floats]:
        """Return each store's lowest and highest power, of shape (states, stores), for actions (states, actions).

        A store keeps its `end_soc` within reach. On the last day of a backtest, which bills missing charge, all do.
        """
        socs, span = seen.socs, self._full - self._empty
        shares = clip(actions[:, : socs.shape[1] * LEVELS], 0.0, 1.0).reshape(*socs.shape, LEVELS).transpose(2, 0, 1)
        levels = span * shares
        levels[:2] += self._empty
        levels[2:] = self._full - levels[2:]
        if self._has_daily_target or np.count_nonzero(is_last_day):
            needed = self._stores.day_end_soc - self._most_gain * seen.forecast.steps_left[:, None]
            levels[0] = np.maximum(levels[0], needed * (self._holds_daily | np.reshape(is_last_day, (-1, 1))))
        buy_to, cover_to, absorb_to, sell_to = np.maximum.accumulate(levels)
        ends = np.minimum(sell_to, np.maximum(socs, absorb_to)), np.maximum(buy_to, np.minimum(socs, cover_to))
        lowest, highest = self._stores.power_to(socs, np.array(ends))
        return lowest, highest

    def max_imports(self, seen: ValueObservation, actions: Floats) -> Floats | None:
        """Return the import, of shape (states, 1), at which the stores hold the meter. None without a demand charge."""
        if not self._has_demand_charge:
            return None
        return np.maximum(seen.peaks, np.minimum(actions[:, -1:], 1.0) * (_HIGHEST_PEAK * self.scales.power))

    def setpoints(self, seen: ValueObservation, actions: Floats, *, is_last_day: Bools | bool) -> ByKind:
        """Return the set-points by kind, with fields of shape (states, devices)."""
        lowest, highest = self.bands(seen, actions, is_last_day=is_last_day)
        setpoints = {}
        for kind, device_model in self.physics.device_models.items():
            zeros = np.zeros((len(actions), len(device_model.names)))
            fields: dict[str, Any] = dict.fromkeys(("power", "shed", "position", "reactive"), zeros)
            fields |= dict.fromkeys(("hold_import", "min_power", "max_power", "max_import"), zeros + np.nan)
            if kind == "storage":
                fields |= {"power": clip(zeros, lowest, highest), "min_power": lowest, "max_power": highest}
            elif kind == "renewable":
                fields |= {"cap": seen.forecast.caps, "min_power": seen.forecast.min_powers}
            elif kind == "grid":
                fields["hold_import"] = zeros
                if (max_imports := self.max_imports(seen, actions)) is not None:
                    fields["max_import"] = max_imports
            setpoints[kind] = SetPoint(**fields)
        return setpoints
