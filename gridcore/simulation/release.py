"""How far a cap on a renewable, or a load's shedding, yields to the meter.

Both are set before a step's readings, for the power that was forecast. Held as they are, they would waste sun while
the site buys, or shed a load that could be served. So the plant is first balanced at its set-points. What they withhold
is then released as far as that saves import, or undoes what other devices had to do about the error.

Power is in the case's unit and positive where it feeds. Arrays have the shape (states, all devices), unless noted.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.limits import UNLIMITED, clip
from gridcore.cases.case import Case
from gridcore.cases.prices import EnergyPrices, Values
from gridcore.devices import Grid, Hub, Market, Unit
from gridcore.simulation.devices import BalancingPriority, Offer, Situation, Withheld

#: As a share of the largest power in a step. Below it, a difference is the solver's rounding.
_ROUNDING = 1e-6
#: Likewise, how near a planned flow must be to a limit to count as bound by it. A network's losses blur that.
_NEAR = 2e-3


class FirstBalance(NamedTuple):
    """A step as it would go with every cap and all shedding held."""

    #: The signals by device and key, each of shape (states,).
    values: Values
    offers: Sequence[Offer]
    #: Each device's power in its carrier (electricity, heat, gas, ...), and its electric power.
    carrier_powers: Floats
    powers: Floats
    #: None on an island.
    grid: Situation[Any] | None


class Release:
    """Works out how much of what a case's set-points withhold is released."""

    def __init__(self, case: Case) -> None:
        self._case, devices = case, list(case.devices.values())
        self._place = {name: place for place, name in enumerate(case.devices)}
        self._balance = np.array([case.balances.number[device.port] for device in devices])
        self._is_electric = self._balance == 0
        self._hubs = case.devices_of(Hub)
        #: The meter that bills each device: 0 for the grid's, or a hub's number from 1.
        self._meter = np.array([[None, *self._hubs].index(device.hub) for device in devices]) * self._is_electric
        self._is_grid = np.isin([*case.devices], [*case.devices_of(Grid)])
        signals = case.grid[1].signals if case.grid else {}
        #: Imbalance prices that must be forecast come out after their step, so nothing may react to them.
        self._knows_prices = not any(
            signals[key].column in case.uncertain for key in ("short_price", "long_price") if key in signals
        )
        weights = case.weights
        #: Whether import costs more than its price and the demand charge, in ways that only a planner weighs.
        self._has_other_costs = bool(
            weights.peak or weights.emissions or case.devices_of(Market) or "quadratic_cost" in signals
        ) or bool(case.grid and (case.grid[1].tiers or case.grid[1].netting))

    def of(self, withheld: Withheld, first: FirstBalance) -> Floats:
        """Return the power that each device releases."""
        size = np.abs(first.carrier_powers).max(axis=1, keepdims=True)
        by_devices = self._undone(withheld, first)
        by_limit = by_price = 0 * by_devices
        if first.grid is not None:
            imports = first.powers[:, self._is_grid]
            by_limit, by_price = self._room(withheld, first, imports)
        released = np.minimum(
            _shared(withheld, by_devices + by_limit, self._balance),
            _shared(withheld, by_devices + by_price, self._balance * (len(self._hubs) + 1) + self._meter),
        )
        if self._case.network:
            released *= ~self._is_electric | self._is_for_the_balance(withheld, first, _NEAR * size)
        return released * (released > _ROUNDING * size)

    def _undone(self, withheld: Withheld, first: FirstBalance) -> Floats:
        """Return how much each device could release in place of what others in its balance did about the error."""
        moves = first.carrier_powers.copy()
        for places, power, _ in first.offers:
            moves[:, places] -= power
        moves[:, self._is_grid] = 0
        together = self._balance[:, None] == self._balance
        if withheld.direction > 0:
            return moves @ together
        # A source that has been turned down is turned up again only for a load that is worth its price.
        room = np.zeros(moves.shape)
        for load in np.flatnonzero(withheld.amount.any(axis=0)).tolist():
            is_dear = self._source_prices(first, load) >= withheld.price[:, [load]]
            room[:, load] = -np.where(is_dear, np.maximum(moves, 0), moves) @ together[load]
        return room

    def _source_prices(self, first: FirstBalance, load: int) -> Floats:
        """Return what more energy costs from each source of a load's balance. For other devices it is -infinity."""

        def marginal_cost(name: str, unit: Unit) -> Floats:
            return (
                first.values[name]["energy_cost"] + 2 * unit.quadratic_cost * first.carrier_powers[:, self._place[name]]
            )

        case, prices = self._case, np.full(first.powers.shape, -np.inf)
        sources = EnergyPrices(case.devices, case.balances, first.values, marginal_cost)
        for name, price in sources.by_source(case.balances.places[self._balance[load]]).items():
            prices[:, self._place[name]] = price
        return prices

    def _room(self, withheld: Withheld, first: FirstBalance, imports: Floats) -> tuple[Floats, Floats]:
        """Return how far each device may move the grid from `imports` (states, 1): by its limits, and by its prices."""
        assert self._case.grid is not None and first.grid is not None
        grid, now, sign = self._case.grid[1], first.grid, withheld.direction
        planned, target = now.setpoint.power, now.setpoint.position if grid.imbalance else 0.0
        most_export, most_import = (
            np.minimum(most, UNLIMITED) for most in grid.power_bounds(now.values, self._case.step_h)
        )
        if sign > 0:
            edge = -most_export if self._knows_prices else np.maximum(-most_export, np.minimum(planned, target))
        elif self._has_other_costs or not self._knows_prices:
            edge = np.minimum(most_import, planned)
        elif self._case.billing.gauges:
            paid = self._case.billing.free_import(now.state, now.values, now.month)
            edge = np.minimum(most_import, np.maximum(planned, paid))
        else:
            edge = most_import

        high, low = now.values["buy_price"], now.values["sell_price"]
        if self._knows_prices:
            high, low = grid.marginal_prices(now.values)
        if grid.tiers or grid.netting:
            high, low = self._case.billing.prices_so_far(now.state, now.values, now.month, high, low)
        high = high + 2 * now.values.get("quadratic_cost", 0) * np.maximum(imports, 0)
        # By meter: the import above its target, what that costs, and what less than the target earns.
        fed = first.powers @ (self._meter[:, None] == np.arange(1, len(self._hubs) + 1))
        above = np.column_stack([imports + fed.sum(axis=1, keepdims=True) - target, -fed])[:, self._meter]
        hub_prices = [self._hub_prices(first.values, name, sign) for name in self._hubs]
        high, low = (np.column_stack(prices)[:, self._meter] for prices in zip((high, low), *hub_prices, strict=True))
        # Releasing moves the meter towards its target at the near price, and past it at the far one.
        if sign > 0:
            near_pays, far_pays = high >= withheld.price, low >= withheld.price
        else:
            near_pays, far_pays = low < withheld.price, high < withheld.price
        to_target = np.maximum(sign * above, 0)
        by_price = np.where((to_target > 0) & ~near_pays, 0.0, np.where(far_pays, UNLIMITED, to_target))
        return sign * (imports - edge) * self._is_electric, by_price * self._is_electric

    def _hub_prices(self, values: Values, name: str, sign: int) -> tuple[Floats, Floats]:
        """Return a hub's two prices. If it trades, both are the least favourable that any partner has."""
        if self._hubs[name].trade_price is None:
            return values[name]["buy_price"], values[name]["sell_price"]
        partners = [other for other, hub in self._hubs.items() if hub.trade_price is not None]
        prices = [values[other][key] for other in partners for key in ("buy_price", "sell_price")]
        worst = np.min(prices, axis=0) if sign > 0 else np.max(prices, axis=0)
        return worst, worst

    def _is_for_the_balance(self, withheld: Withheld, first: FirstBalance, tolerance: Floats) -> Bools:
        """Return whether the plan had no other use for the power that a device withholds.

        If it had, then a line, a voltage or a margin for them is the reason, and no meter can tell that it is gone.
        """
        if first.grid is not None:
            by_limit, by_price = self._room(withheld, first, first.grid.setpoint.power)
            return (np.minimum(by_limit, by_price) <= tolerance) | ((self._meter > 0) & (by_price < UNLIMITED))
        spare = np.zeros(first.powers.shape)
        for places, _, ranges in first.offers:
            for priority, up, down in ranges:
                if priority == BalancingPriority.GENERATOR:
                    spare[:, places] += down if withheld.direction > 0 else up
        spare *= self._is_electric
        if withheld.direction > 0:
            return spare.sum(axis=1, keepdims=True) <= tolerance
        prices = self._source_prices(first, int(self._is_electric.argmax()))
        return np.einsum("su,sul->sl", spare, prices[:, :, None] < withheld.price[:, None]) <= tolerance


def _shared(withheld: Withheld, room: Floats, groups: Ints) -> Floats:
    """Return each device's part of the room that its group has.

    The dearest loads and the cheapest plants come first, and equals share by size.
    """
    some = np.flatnonzero(withheld.amount.any(axis=0))
    amount, together = withheld.amount[:, some], groups[some, None] == groups[some]
    price = -withheld.direction * withheld.price[:, some]
    before = np.einsum("sj,sji->si", amount, together & (price[:, :, None] > price[:, None]))
    equal = np.einsum("sj,sji->si", amount, together & (price[:, :, None] == price[:, None]))
    parts = np.zeros(room.shape)
    parts[:, some] = amount * (clip(room[:, some] - before, 0.0, equal) / np.maximum(equal, 1e-300))
    return parts
