"""What energy costs in each balance of a case, for the prices that a case does not state itself.

A carrier is priced by its own sources. Another carrier counts only through a converter that turns it into this one.
Prices are in the case's currency per unit of energy.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.cases.balances import Balances
from gridcore.devices import Coupler, Device, Grid, Hub, Storage, Supply, Unit
from gridcore.devices.base import GRID, Port, devices_of
from gridcore.profiles.signals import Coefficient, Price

#: The signals by device name and key. All have the same shape.
Values = Mapping[str, Mapping[str, Any]]

#: How many times the highest price of its carrier a unit of unserved energy costs.
_UNSERVED_FACTOR = 10
#: The hours of running over which the cost of a start is spread.
_RUN_H = 24


class ClosingPrices(NamedTuple):
    """The prices at which a backtest settles what is open at its end."""

    #: By the port of electricity or of a store, the price of missing charge: the highest of the period.
    missing: Mapping[Port, float]
    #: The price of the electricity that jobs have left for later: the lowest of the period.
    deferred: float


class EnergyPrices:
    """The prices of the sources that feed each of a case's balances, under some values of its signals.

    `unit_cost` returns what a unit's output costs apart from its input. By default that is its `energy_cost`, or its
    other costs at full output if they are higher, so that a unit without an `energy_cost` is not taken to be free.
    """

    def __init__(
        self,
        devices: Mapping[str, Device],
        balances: Balances,
        values: Values,
        unit_cost: Callable[[str, Unit], Any] | None = None,
    ) -> None:
        self._devices, self._number, self._values = devices, balances.number, values
        self._unit_cost = unit_cost or self._cost_at_full_output
        self._couplers = devices_of(devices, Coupler)
        self._by_source: dict[int, dict[str, Floats]] = {}

    def by_source(self, port: Port) -> dict[str, Floats]:
        """Return the price of each meter, supply and unit that feeds the balance of a port."""
        balance = self._number[port]
        if balance not in self._by_source:
            inputs = self._input_prices(balance)
            self._by_source[balance] = self._direct(balance) | {
                name: self._converted(name, unit, output, inputs.get(self._number[unit.inlet]))
                for name, unit, output in self._feeding(balance)
            }
        return self._by_source[balance]

    def usual(self, port: Port) -> list[Floats]:
        """Return the prices at which a balance is refilled: those of its meters and supplies, or else of its units."""
        return self._bought(self._number[port]) or list(self.by_source(port).values())

    def _bought(self, balance: int) -> list[Floats]:
        if balance == self._number[GRID] and not devices_of(self._devices, Grid):
            return []  # an island's hubs buy from its units
        return [price for name, price in self._direct(balance).items() if not isinstance(self._devices[name], Unit)]

    def _direct(self, balance: int) -> dict[str, Floats]:
        """Return the prices of a balance's sources that need no input."""
        prices = {}
        for name, device in self._devices.items():
            if isinstance(device, Grid | Hub | Supply) and self._number[device.port] == balance:
                surcharge = device.surcharges[1] if isinstance(device, Grid) else 0.0
                prices[name] = self._values[name]["buy_price"] + surcharge
            elif isinstance(device, Unit) and name not in self._couplers and self._number[device.port] == balance:
                prices[name] = self._unit_cost(name, device)
        return prices

    def _feeding(self, balance: int) -> list[tuple[str, Coupler, Port]]:
        """Return the couplers that feed a balance from another, each with the port at which it does."""
        return [
            (name, unit, port)
            for name, unit in self._couplers.items()
            for port in unit.ports
            if self._number[port] == balance != self._number[unit.inlet]
        ]

    def _input_prices(self, target: int) -> dict[int, Floats]:
        """Return the highest price in each other balance, by the shortest chains of couplers from a source.

        No chain passes the `target`, so that its energy is not priced by itself, around a loop.
        """
        others = set(self._number.values()) - {target}
        found = {balance: self._bought(balance) or list(self._direct(balance).values()) for balance in others}
        prices: dict[int, Floats] = {}
        while reached := {balance: np.max(options, axis=0) for balance, options in found.items() if options}:
            prices |= reached
            found = {
                balance: [
                    self._converted(name, unit, output, prices[self._number[unit.inlet]])
                    for name, unit, output in self._feeding(balance)
                    if self._number[unit.inlet] in prices
                ]
                for balance in others - prices.keys()
            }
        return prices

    def _converted(self, name: str, unit: Coupler, output: Port, input_price: Floats | None) -> Floats:
        """Return what one of a coupler's outputs costs at full load. A further output bears its share of the input."""
        if input_price is None:
            input_price = 0 * self._values[name]["energy_cost"]
        made, drawn = (float(points[-1]) for points in unit.curve)
        if output == unit.port:
            return input_price * drawn * unit.input_factor(self._values[name]) / made + self._unit_cost(name, unit)
        flows = unit.port_bounds(made, self._values[name])
        return input_price * -flows.pop(unit.inlet) / sum(flows.values())

    def _cost_at_full_output(self, name: str, unit: Unit) -> Floats:
        energy_cost = self._values[name]["energy_cost"]
        if not (unit.quadratic_cost or unit.running_cost or unit.start_cost):
            return energy_cost
        # A unit's limit may be missing, or far above anything that its loads draw.
        loads = [load for load, device in self._devices.items() if device.load_sign > 0]
        here = [load for load in loads if self._devices[load].port.carrier == unit.port.carrier]
        demand = sum(np.max(self._values[load]["power"], initial=0) for load in here)
        power = min(unit.max_power, max(demand, unit.min_power) or unit.max_power)
        if not 0 < power < np.inf:
            return energy_cost
        hourly = unit.running_cost + unit.start_cost / _RUN_H
        return np.maximum(energy_cost, 2 * unit.quadratic_cost * power + hourly / power)

    def closing(self) -> ClosingPrices:
        """Return the prices of what is open at the end of the period that the values cover."""
        ports = {GRID, *(store.port for store in devices_of(self._devices, Storage).values())}
        missing = {port: float(np.max(self.usual(port) or 0.0)) for port in ports}
        return ClosingPrices(missing, float(np.min(self.usual(GRID) or 0.0)))

    def unserved(self, fallback: float) -> dict[str, float]:
        """Return, by carrier, a price of unserved energy that is well above all that serving it can cost.

        `fallback` stands in for the highest price of a carrier that has none.
        """
        highest = dict.fromkeys((port.carrier for port in self._number), 0.0)
        for port in self._number:
            highest[port.carrier] = float(np.max([highest[port.carrier], *map(np.max, self.by_source(port).values())]))
        for name, device in self._devices.items():
            if not isinstance(device, Unit):  # what is sold, shed or paid for a call
                keys = [key for key, signal in device.signals.items() if is_energy_price(signal)]
                carrier = device.port.carrier
                highest[carrier] = float(np.max([highest[carrier], *(np.max(self._values[name][key]) for key in keys)]))
        return {carrier: _UNSERVED_FACTOR * (price or fallback) for carrier, price in highest.items()}


def is_energy_price(signal: object) -> bool:
    """Return whether a signal is a price per unit of energy."""
    return isinstance(signal, Price) and not isinstance(signal, Coefficient)
