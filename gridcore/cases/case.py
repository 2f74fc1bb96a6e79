"""The checked description of a plant: its devices, tariff, network and series. `loader` builds it."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, HOUR, day_ends, duration_text, localize, midnight, parse_zone, steps_between
from gridcore.base.columns import column_name
from gridcore.base.settings import NonNegative, Settings
from gridcore.cases.balances import Balances
from gridcore.cases.conditions import Conditions
from gridcore.cases.prices import EnergyPrices, is_energy_price
from gridcore.devices import DemandResponse, Device, Grid, Inverter, Load, Switches, Tariff
from gridcore.devices.base import ELECTRICITY, DeviceT, devices_of
from gridcore.devices.billing import Billing, Flows
from gridcore.errors import CaseError, listing, suggestion
from gridcore.networks import INTACT, Network, Outage
from gridcore.networks.gas import GasNetwork
from gridcore.networks.injections import Injections
from gridcore.networks.switching import Switching
from gridcore.profiles.distributions import Distribution
from gridcore.profiles.signals import Price, Signal
from gridcore.series import SeriesTable

#: The size of each power unit in MW.
MEGAWATTS = {"kW": 1e-3, "MW": 1.0}


class Weights(Settings):
    """Further terms of a schedule's objective, in the case's currency. They are no part of a reported cost."""

    #: Per unit of the day's highest import power.
    peak: NonNegative = 0.0
    #: Per tonne of carbon dioxide.
    emissions: NonNegative = 0.0
    #: Per hour that a shiftable load runs away from its usual time.
    discomfort: NonNegative = 0.0
    #: Per unit of energy that a radial network loses.
    losses: NonNegative = 0.0
    #: Per hour, times the sum of a radial network's squared line loadings. A loading is a flow over its rating.
    loading: NonNegative = 0.0


class ResponseGroup(NamedTuple):
    """The names of some offers of demand response, and of the loads whose demand they share."""

    offers: list[str]
    loads: list[str]


@dataclass(frozen=True, eq=False)
class Case:
    """A plant with its devices, tariff, network and series, as `load_case` returns it.

    Power is in `power_unit`, energy in that times hours, and prices in `currency` per unit of energy. A signal is a
    device's parameter that may change with time. It may read a column of the series, whose rates are its means over
    the steps, in the column's own unit but with energy turned into power.
    """

    name: str
    currency: str
    #: "kW" or "MW".
    power_unit: str
    timezone: str
    step: pd.Timedelta
    #: By name, in the order of the case file.
    devices: Mapping[str, Device]
    #: None if all devices are at one bus.
    network: Network | None
    #: The series, one table for each source.
    tables: tuple[SeriesTable, ...]
    #: By device name and key, the factor from the rates of a signal's column to the signal: scale, unit and any tax.
    gains: Mapping[tuple[str, str], float]
    #: The columns that are published before their time and need no forecast, such as the grid's prices.
    known: frozenset[str]
    #: By column, the column with the user's forecast of it, and the factor that converts that forecast to its unit.
    own_forecasts: Mapping[str, tuple[str, float]]
    #: The case file's `unserved_price`, if it has one.
    stated_unserved_price: float | None = None
    #: What the loader assumed, converted or left out, in words for the user.
    notes: tuple[str, ...] = ()
    #: The outages of branches, in the order of time. They do not overlap.
    outages: tuple[Outage, ...] = ()
    #: How long after the end of its interval a reading arrives.
    measurement_delay: pd.Timedelta = 0 * HOUR
    weights: Weights = field(default_factory=Weights)
    gas: GasNetwork | None = None
    #: The most energy that a radial network may lose in a day-ahead plan.
    max_losses: float | None = None
    #: The switchable lines, if the case has a `switches` device. `network` is then the radial network it begins with.
    switching: Switching | None = None
    #: By column, a delay that takes the place of `measurement_delay`. None is longer than that, so it is always safe
    #: to wait for `measurement_delay`.
    shorter_delays: Mapping[str, pd.Timedelta] = field(default_factory=dict)

    def __repr__(self) -> str:
        network = f" on {len(self.network.buses):,} buses" if self.network else ""
        return (
            f'<Case "{self.name}": {listing(self.devices, 6)}{network}, in {self.power_unit} and {self.currency}, '
            f"at steps of {duration_text(self.step)}>"
        )

    def devices_of(self, kind: type[DeviceT]) -> dict[str, DeviceT]:
        """Return the devices of a class and of its subclasses, by name and in the order of the case file."""
        return devices_of(self.devices, kind)

    @cached_property
    def switch_device(self) -> tuple[str, Switches] | None:
        """The name and the device of the case's switches, if it has any."""
        return next(iter(self.devices_of(Switches).items()), None)

    @cached_property
    def switch_columns(self) -> list[str]:
        """For each switch, the column `NAME.open.LINE` of a schedule, which is 1 while that line is open."""
        assert self.switching is not None and self.switch_device is not None
        name, _ = self.switch_device
        lines = self.switching.network.branches
        return [column_name(name, f"open.{lines[branch]}") for branch in self.switching.switches]

    @cached_property
    def balances(self) -> Balances:
        """The places at which each carrier must balance."""
        return Balances(self.devices, self.gas)

    @property
    def unit_mw(self) -> float:
        """The size of `power_unit` in MW."""
        return MEGAWATTS[self.power_unit]

    @cached_property
    def tariff_of(self) -> dict[str, str]:
        """By the name of a load, the name of the tariff that it responds to."""
        tariffs = self.devices_of(Tariff)
        return {load: name for name, tariff in tariffs.items() for load in tariff.customers(self.devices)}

    @cached_property
    def inverter_of(self) -> dict[str, str]:
        """By the name of a device on a DC side, the name of its inverter."""
        return {member: name for name, inverter in self.devices_of(Inverter).items() for member in inverter.devices}

    @cached_property
    def response_groups(self) -> list[ResponseGroup]:
        """The offers of demand response at each bus and behind each meter, with the loads that they reduce."""

        def place(device: Device) -> tuple[int | None, str | None]:
            return self.network.bus_numbers[str(device.bus)] if self.network else None, device.hub

        offers = self.devices_of(DemandResponse)
        loads = {name: load for name, load in self.devices_of(Load).items() if load.is_electric}
        return [
            ResponseGroup(*([name for name in kind if place(kind[name]) == here] for kind in (offers, loads)))
            for here in dict.fromkeys(map(place, offers.values()))
        ]

    @cached_property
    def step_h(self) -> float:
        return self.step / HOUR

    @cached_property
    def grid(self) -> tuple[str, Grid] | None:
        """The name and the device of the grid connection, or None on an island."""
        return next(iter(self.devices_of(Grid).items()), None)

    @cached_property
    def billing(self) -> Billing:
        """The registers of the grid's meter, and the charges that depend on them. It needs a grid."""
        assert self.grid is not None
        return Billing(self.grid[1], self.step)

    def grid_flows(self, conditions: Conditions, imports: Floats) -> Flows:
        """Return the grid's import in some steps, with what its `billing` needs to know of them."""
        assert self.grid is not None
        return Flows(imports, conditions.values[self.grid[0]], conditions.months)

    @cached_property
    def injections(self) -> Injections:
        """The map from the devices' powers and set-points to the network's buses. It needs a network."""
        assert self.network is not None
        return Injections(self.network, self.devices, self.switching)

    @property
    def levers(self) -> Injections:
        """Another name of `injections`, which programs may rely on."""
        return self.injections

    def signals(self) -> Iterator[tuple[str, str, Signal]]:
        """Yield the device's name, the key and the signal of every parameter that may change with time."""
        for name, device in self.devices.items():
            for key, signal in device.signals.items():
                yield name, key, signal

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns of the series that the devices' signals read."""
        return tuple(dict.fromkeys(signal.column for *_, signal in self.signals() if signal.column))

    @cached_property
    def price_columns(self) -> frozenset[str]:
        """The columns that are read as prices, or as factors that are written like prices."""
        return frozenset(signal.column for *_, signal in self.signals() if signal.column and isinstance(signal, Price))

    @property
    def uncertain(self) -> tuple[str, ...]:
        """The columns that devices use and that must be forecast."""
        return tuple(column for column in self.columns if column not in self.known)

    @cached_property
    def distributions(self) -> dict[str, Distribution]:
        """By column, the distribution that the case file states for it, if it does."""
        found: dict[str, Distribution] = {}
        for name, key, signal in self.signals():
            if not signal.column or not signal.distribution:
                continue
            if found.setdefault(signal.column, signal.distribution) != signal.distribution:
                raise CaseError(f'devices.{name}.{key}.distribution: "{signal.column}" already has another')
        return found

    @cached_property
    def publication_minutes(self) -> dict[str, int]:
        """By price column that states one, the minute of the day at which the next day's values are published."""
        found: dict[str, int] = {}
        for name, key, signal in self.signals():
            minute = signal.published if isinstance(signal, Price) else None
            if signal.column and minute is not None and found.setdefault(signal.column, minute) != minute:
                raise CaseError(f'devices.{name}.{key}.published: "{signal.column}" already has another time')
        return found

    def table_of(self, column: str) -> SeriesTable:
        """Return the table of series that holds a column."""
        return table_holding(self.tables, column)

    def delay_of(self, column: str) -> pd.Timedelta:
        """Return how long after the end of its interval a reading of a measured column arrives."""
        return min(self.shorter_delays.get(column, self.measurement_delay), self.measurement_delay)

    def local_time(self, moment: dt.datetime) -> pd.Timestamp:
        """Return a time that has a zone on the case's clock."""
        return pd.Timestamp(moment).tz_convert(parse_zone(self.timezone)).as_unit("ns")

    def step_start(self, moment: dt.datetime) -> pd.Timestamp:
        """Return the start of the step that holds a time."""
        local = self.local_time(moment)
        return local - (local - midnight(local.date(), self.timezone)) % self.step

    def day_steps(self, day: dt.date, days: int = 1) -> pd.DatetimeIndex:
        """Return the start of each step in whole calendar days of the case's zone, which may have 23 or 25 hours."""
        start, stop = (midnight(day + dt.timedelta(count), self.timezone) for count in (0, days))
        if (stop - start) % self.step:
            raise CaseError(
                f"steps of {duration_text(self.step)} do not fit the {duration_text(stop - start)} from {day}, "
                "in which the clock changes; use a shorter step"
            )
        return steps_between(start, stop, self.step)

    def planning_time(self, day: dt.date) -> pd.Timestamp:
        """Return when a day's plan is fixed, which is the grid's `day_ahead_lead` before the day begins.

        The lead is counted on the local clock, and rounded up to whole steps.
        """
        lead = self.grid[1].day_ahead_lead if self.grid else 0 * HOUR
        start = midnight(day, self.timezone)
        return start + (localize(pd.Timestamp(day) - lead, self.timezone) - start) // self.step * self.step

    def fixed_conditions(self, times: pd.DatetimeIndex) -> Conditions:
        """Return the conditions that hold if every column is 0: constants, tariffs, timetables and all outages."""
        values: dict[str, dict[str, Floats]] = {
            name: device.timetable(times, self.step) for name, device in self.devices.items()
        }
        for name, key, signal in self.signals():
            values[name][key] = signal.offset(times, self.step)
        months = (100 * times.year + times.month).to_numpy()
        return Conditions(times, values, months, day_ends=day_ends(times, self.step), outages=self.outages_in(times))

    def outages_in(self, times: pd.DatetimeIndex, known_at: pd.Timestamp | None = None) -> Ints:
        """Return the index of the branch that is out in each step, or `INTACT`.

        With `known_at`, only outages that began before then count. Their ends are taken as known.
        """
        branches = np.full(len(times), INTACT)
        for outage in self.outages:
            if known_at is None or outage.start < known_at:
                branches[(times + self.step > outage.start) & (times < outage.stop)] = outage.branch
        return branches

    def with_columns(self, fixed: Conditions, columns: Mapping[str, Floats]) -> Conditions:
        """Return the `fixed_conditions` plus each signal's gain times the rates (steps,) of its column."""
        values = {name: dict(signals) for name, signals in fixed.values.items()}
        for name, key, column in self._column_uses:
            values[name][key] = values[name][key] + self.gains[name, key] * columns[column]
        return replace(fixed, values=values)

    def net_load(self, conditions: Conditions) -> Floats:
        """Return the electric demand less the available renewable power, of shape (steps,)."""
        powers = [conditions.values[name]["power"] for name in self._net_load_signs]
        return np.array(list(self._net_load_signs.values())) @ np.reshape(powers, (len(powers), len(conditions)))

    @cached_property
    def _net_load_signs(self) -> dict[str, float]:
        return {
            name: device.load_sign for name, device in self.devices.items() if device.load_sign and device.is_electric
        }

    @cached_property
    def net_load_gains(self) -> dict[str, float]:
        """By column, the power that one unit of its rates adds to the net load."""
        gains = dict.fromkeys(self.columns, 0.0)
        for name, key, column in self._column_uses:
            if key == "power" and name in self._net_load_signs:
                gains[column] += self.gains[name, key] * self._net_load_signs[name]
        return gains

    @cached_property
    def _column_uses(self) -> list[tuple[str, str, str]]:
        """The device's name, the key and the column of every signal that reads a column."""
        return [(name, key, signal.column) for name, key, signal in self.signals() if signal.column]

    def energy_prices(self, conditions: Conditions) -> EnergyPrices:
        """Return what the sources of each carrier cost under some conditions."""
        return EnergyPrices(self.devices, self.balances, conditions.values)

    @cached_property
    def unserved_price(self) -> float:
        """The cost per unit of electric energy that is not served."""
        return self.unserved_prices[ELECTRICITY]

    @cached_property
    def unserved_prices(self) -> dict[str, float]:
        """By carrier, the cost per unit of energy that is not served: as stated, or ten times its highest price."""
        if self.stated_unserved_price is not None:
            return dict.fromkeys((ELECTRICITY, *self.balances.carriers), self.stated_unserved_price)
        dearest: dict[str, dict[str, float]] = {name: {} for name in self.devices}
        for name, key, signal in self.signals():
            if is_energy_price(signal) or (key == "power" and self.devices[name].load_sign > 0):
                dearest[name][key] = self._highest(name, key, signal)
            elif key == "efficiency":
                dearest[name][key] = float(np.fmin.reduce(self.all_values(name, [key])[1][key]))
        one_per_kwh = self.unit_mw / MEGAWATTS["kW"]
        return EnergyPrices(self.devices, self.balances, dearest).unserved(fallback=one_per_kwh)

    def _highest(self, name: str, key: str, signal: Signal) -> float:
        """Return the highest value that a signal ever has, and at least 0."""
        if isinstance(signal, Price) and signal.is_dated and not signal.column:
            return max(signal.offset_bound, 0.0)
        return float(np.fmax.reduce(self.all_values(name, [key])[1][key], initial=0.0))

    def all_values(self, name: str, keys: Sequence[str]) -> tuple[pd.DatetimeIndex, dict[str, Floats]]:
        """Return some times, and by key the values that a device's signals have then: all that they ever have."""
        signals = {key: self.devices[name].signals[key] for key in keys}
        if tables := [self.table_of(signal.column) for signal in signals.values() if signal.column]:
            start = min(table.start for table in tables).tz_convert(parse_zone(self.timezone))
            times = steps_between(midnight(start.date(), self.timezone), max(table.end for table in tables), self.step)
        else:
            first = midnight(dt.date(2024, 1, 1), self.timezone)  # a leap year holds every line of a tariff
            times = steps_between(first, first + 366 * DAY, self.step)
        values = {key: signal.offset(times, self.step) for key, signal in signals.items()}
        for key, signal in signals.items():
            if column := signal.column:
                values[key] = values[key] + self.gains[name, key] * self.table_of(column).rates(
                    column, times, self.step
                )
        return times, values


def case_of_columns(
    tables: tuple[SeriesTable, ...],
    columns: Sequence[str],
    zone: str,
    step: pd.Timedelta,
    own_forecasts: Mapping[str, str],
    measurement_delay: pd.Timedelta = 0 * HOUR,
) -> Case:
    """Return a case with a load for each column, so that bare series can be forecast like a plant's.

    `own_forecasts` names, by column, the column with the user's forecast of it. One in a unit that cannot be converted
    is left out.
    """
    devices = {str(number): Load(power=Signal(column=column)) for number, column in enumerate(columns)}
    forecasts = {}
    for column, given in own_forecasts.items():
        actual = table_holding(tables, column)
        if factor := table_holding(tables, given).factor_to(given, actual.units.get(column), actual.step):
            forecasts[column] = given, factor
    gains = {(name, "power"): 1.0 for name in devices}
    return Case(
        name=tables[0].name,
        currency="",
        power_unit="",
        timezone=zone,
        step=step,
        devices=devices,
        network=None,
        tables=tables,
        gains=gains,
        known=frozenset(),
        own_forecasts=forecasts,
        measurement_delay=measurement_delay,
    )


def table_holding(tables: tuple[SeriesTable, ...], column: str) -> SeriesTable:
    """Return the table that has a column. It is a `CaseError` if none has it, or several do."""
    holding = [table for table in tables if column in table.frame]
    if not holding:
        columns = [name for table in tables for name in table.frame]
        hint = suggestion(column, columns) if tables else 'name a file under "series"'
        hint = "a number is written without quotes, and with a point" if re.fullmatch(r"-?\d*[.,]\d+", column) else hint
        raise CaseError(f'the series have no numeric column "{column}"; {hint}')
    if len(holding) > 1:
        raise CaseError(f'column "{column}" is in both {holding[0].name} and {holding[1].name}; rename one')
    return holding[0]
