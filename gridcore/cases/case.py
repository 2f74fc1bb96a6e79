"""A plant with its tariff, network and series."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, HOUR, day_ends, duration_text, localize, midnight, parse_zone, steps_between
from gridcore.base.settings import NonNegative, Settings
from gridcore.cases.balances import Balances
from gridcore.cases.conditions import Conditions
from gridcore.devices import Device, Grid, Load, Switches, Tariff
from gridcore.devices.base import GRID, DeviceT, devices_of
from gridcore.errors import CaseError, suggestion
from gridcore.networks import INTACT, Network, Outage
from gridcore.networks.gas import GasNetwork
from gridcore.networks.injections import Injections
from gridcore.networks.switching import Switching
from gridcore.profiles.distributions import Distribution
from gridcore.profiles.signals import Coefficient, Price, Signal
from gridcore.series import SeriesTable

MEGAWATTS = {"kW": 1e-3, "MW": 1.0}


class Weights(Settings):
    """What schedules weigh beside money. None of it is part of a cost."""

    #: For each unit of the day's highest import.
    peak: NonNegative = 0.0
    #: For each tonne.
    emissions: NonNegative = 0.0
    #: For each hour that a job is from its usual time.
    discomfort: NonNegative = 0.0
    #: For each unit of energy that a radial network loses.
    losses: NonNegative = 0.0
    #: For each hour, times the sum of its lines' squared loadings.
    loading: NonNegative = 0.0


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    currency: str
    power_unit: str
    timezone: str
    step: pd.Timedelta
    devices: Mapping[str, Device]
    network: Network | None
    tables: tuple[SeriesTable, ...]
    #: Per device and signal, what turns the rates of its column into the signal: scale and unit together.
    gains: Mapping[tuple[str, str], float]
    #: The columns that are available before their time.
    known: frozenset[str]
    #: For a column, the one with the user's own forecast of it, and the factor from that one's rates to its own.
    own_forecasts: Mapping[str, tuple[str, float]]
    stated_unserved_price: float | None = None
    notes: tuple[str, ...] = ()
    #: In the order of time, and one at a time.
    outages: tuple[Outage, ...] = ()
    #: How long after the end of its interval a reading arrives.
    measurement_delay: pd.Timedelta = 0 * HOUR
    weights: Weights = field(default_factory=Weights)
    gas: GasNetwork | None = None
    #: The most energy that a radial network may lose in a day-ahead plan.
    max_losses: float | None = None
    #: With a device of switches. `network` is then the tree that it begins as.
    switching: Switching | None = None

    def devices_of(self, kind: type[DeviceT]) -> dict[str, DeviceT]:
        """Return the devices of a class and of its subclasses, by name and in the order of the case file."""
        return devices_of(self.devices, kind)

    @cached_property
    def switch_device(self) -> tuple[str, Switches] | None:
        return next(((name, device) for name, device in self.devices.items() if isinstance(device, Switches)), None)

    @cached_property
    def switch_columns(self) -> list[str]:
        assert self.switching is not None and self.switch_device is not None
        return [
            f"{self.switch_device[0]}.open.{self.switching.network.branches[each]}" for each in self.switching.switches
        ]

    @cached_property
    def balances(self) -> Balances:
        return Balances(self.devices, self.gas)

    @property
    def unit_mw(self) -> float:
        return MEGAWATTS[self.power_unit]

    @cached_property
    def tariff_of(self) -> dict[str, str]:
        """By load, the tariff that it responds to."""
        tariffs = {name: own for name, own in self.devices.items() if isinstance(own, Tariff)}
        return {load: name for name, own in tariffs.items() for load in own.customers(self.devices)}

    @cached_property
    def step_h(self) -> float:
        return self.step / HOUR

    @cached_property
    def grid(self) -> tuple[str, Grid] | None:
        return next(((name, device) for name, device in self.devices.items() if isinstance(device, Grid)), None)

    @cached_property
    def injections(self) -> Injections:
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
        """The columns that devices use."""
        return tuple(dict.fromkeys(signal.column for *_, signal in self.signals() if signal.column))

    @property
    def uncertain(self) -> tuple[str, ...]:
        """The columns that devices use and that must be forecast."""
        return tuple(column for column in self.columns if column not in self.known)

    @cached_property
    def distributions(self) -> dict[str, Distribution]:
        """By column, those that are stated."""
        found: dict[str, Distribution] = {}
        for name, key, signal in self.signals():
            if signal.column and (own := signal.distribution) and found.setdefault(signal.column, own) != own:
                raise CaseError(f'devices.{name}.{key}.distribution: "{signal.column}" already has another')
        return found

    def table_of(self, column: str) -> SeriesTable:
        return table_holding(self.tables, column)

    def day_steps(self, day: dt.date, days: int = 1) -> pd.DatetimeIndex:
        """Return the steps of whole calendar days."""
        start, stop = (midnight(day + dt.timedelta(count), self.timezone) for count in (0, days))
        if (stop - start) % self.step:
            raise CaseError(
                f"steps of {duration_text(self.step)} do not fit the {duration_text(stop - start)} from {day}, "
                "in which the clock changes; use a shorter step"
            )
        return steps_between(start, stop, self.step)

    def planning_time(self, day: dt.date) -> pd.Timestamp:
        """Return when a day's plan is fixed: the lead is counted on the local clock, and rounded up to whole steps."""
        lead = self.grid[1].day_ahead_lead if self.grid else 0 * HOUR
        start = midnight(day, self.timezone)
        return start + (localize(pd.Timestamp(day) - lead, self.timezone) - start) // self.step * self.step

    def fixed_conditions(self, times: pd.DatetimeIndex) -> Conditions:
        """Return the conditions that hold if every column is 0: constants and tariffs."""
        values: dict[str, dict[str, Floats]] = {
            name: own.timetable(times, self.step) for name, own in self.devices.items()
        }
        for name, key, signal in self.signals():
            values[name][key] = signal.offset(times, self.step)
        months = (100 * times.year + times.month).to_numpy()
        return Conditions(times, values, months, day_ends(times, self.step), self.outages_in(times))

    def outages_in(self, times: pd.DatetimeIndex, known_at: pd.Timestamp | None = None) -> Ints:
        """Return the branch that is out in each step. An outage and its end are known once it has begun."""
        branches = np.full(len(times), INTACT)
        for outage in self.outages:
            if known_at is None or outage.start < known_at:
                branches[(times + self.step > outage.start) & (times < outage.stop)] = outage.branch
        return branches

    def with_columns(self, fixed: Conditions, columns: Mapping[str, Floats]) -> Conditions:
        """Return `fixed_conditions` with the rates of the columns added."""
        values = {name: dict(own) for name, own in fixed.values.items()}
        for name, key, column in self._column_uses:
            values[name][key] = values[name][key] + self.gains[name, key] * columns[column]
        return replace(fixed, values=values)

    def net_load(self, conditions: Conditions) -> Floats:
        """Return the loads of electricity, less its renewables."""
        powers = [conditions.values[name]["power"] for name in self._net_load_signs]
        return np.array(list(self._net_load_signs.values())) @ np.reshape(powers, (len(powers), len(conditions)))

    @cached_property
    def _net_load_signs(self) -> dict[str, float]:
        return {name: own.load_sign for name, own in self.devices.items() if own.load_sign and own.port == GRID}

    @cached_property
    def net_load_gains(self) -> dict[str, float]:
        """What a unit of each column adds to the net load."""
        gains = dict.fromkeys(self.columns, 0.0)
        for name, key, column in self._column_uses:
            if key == "power" and name in self._net_load_signs:
                gains[column] += self.gains[name, key] * self._net_load_signs[name]
        return gains

    @cached_property
    def _column_uses(self) -> list[tuple[str, str, str]]:
        return [(name, key, signal.column) for name, key, signal in self.signals() if signal.column]

    @cached_property
    def unserved_price(self) -> float:
        """What energy that is not served costs: as stated, or ten times the highest price in the case."""
        if self.stated_unserved_price is not None:
            return self.stated_unserved_price
        highest = 0.0
        for name, key, signal in self.signals():
            if not isinstance(signal, Price) or isinstance(signal, Coefficient):
                continue
            if signal.column:
                table = self.table_of(signal.column)
                first = midnight(table.start.tz_convert(parse_zone(self.timezone)).date(), self.timezone)
                times = steps_between(first, table.end, self.step)
                varying = self.gains[name, key] * table.rates(signal.column, times, self.step)
            else:
                first = midnight(dt.date(2024, 1, 1), self.timezone)  # a leap year holds every line of a tariff
                times, varying = steps_between(first, first + 366 * DAY, self.step), np.zeros(1)
            highest = float(np.fmax.reduce(signal.offset(times, self.step) + varying, initial=highest))
        return 10 * highest


def case_of_columns(
    tables: tuple[SeriesTable, ...],
    columns: Sequence[str],
    zone: str,
    step: pd.Timedelta,
    own_forecasts: Mapping[str, str],
    measurement_delay: pd.Timedelta = 0 * HOUR,
) -> Case:
    """Return a case with a load for each column, so that plain series can be looked ahead at like a plant's."""
    devices = {str(number): Load(power=Signal(column=column)) for number, column in enumerate(columns)}
    forecasts = {}
    for column, given in own_forecasts.items():
        actual = table_holding(tables, column)
        if factor := table_holding(tables, given).factor_to(given, actual.units.get(column), actual.step):
            forecasts[column] = given, factor
    gains = {(name, "power"): 1.0 for name in devices}
    return Case(
        tables[0].name,
        "",
        "",
        zone,
        step,
        devices,
        None,
        tables,
        gains,
        frozenset(),
        forecasts,
        measurement_delay=measurement_delay,
    )


def table_holding(tables: tuple[SeriesTable, ...], column: str) -> SeriesTable:
    holding = [table for table in tables if column in table.frame]
    if not holding:
        columns = [name for table in tables for name in table.frame]
        hint = suggestion(column, columns) if tables else 'name a file under "series"'
        hint = "a number is written without quotes, and with a point" if re.fullmatch(r"-?\d*[.,]\d+", column) else hint
        raise CaseError(f'the series have no numeric column "{column}"; {hint}')
    if len(holding) > 1:
        raise CaseError(f'column "{column}" is in both {holding[0].name} and {holding[1].name}; rename one')
    return holding[0]
