"""The grid's bill across steps: what its meter's registers hold, and what demand charges, tiers and netting come to.

The registers are an array with one entry for each along its last axis, after any axes for a batch of states. Power is
in the case's unit and positive for import, energy is that unit times hours, and money is in the case's currency.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import HOUR
from gridcore.base.settings import Number, Settings, validated
from gridcore.devices.charges import ALL_HOURS, DemandCharge
from gridcore.devices.grid import DAY_SHARE, Grid, GridState
from gridcore.errors import StateError, suggestion
from gridcore.profiles.billing_periods import MONTH, BillingPeriod, month_count

#: The grid's signals and timetable by key, for one step or for several.
Values = Mapping[str, Any]
#: The registers of netting: the energy imported and exported, and what each comes to at its steps' prices.
_NETTED = ("import", "export", "cost", "revenue")


class _StoredRegisters(Settings):
    registers: dict[str, Number] = {}  # noqa: RUF012


@dataclass(frozen=True)
class RegisterState(GridState):
    """The grid's state under a tariff that needs more than the month's peak."""

    #: The state file has the registers by these names, so that they outlast a change of the tariff's other parts.
    names: tuple[str, ...] = ()
    registers: tuple[float, ...] = ()

    def stored(self) -> dict[str, Any]:
        return GridState(self.month, self.peak).stored() | {
            "registers": dict(zip(self.names, self.registers, strict=True))
        }

    def restored(self, keys: Mapping[str, Any], place: str) -> Self:
        plain = GridState().restored({key: value for key, value in keys.items() if key != "registers"}, place)
        given = validated(_StoredRegisters, {"registers": keys.get("registers")}, place, StateError).registers
        for name, value in given.items():
            if name not in self.names:
                raise StateError(f'{place}.registers: the tariff has no "{name}"; {suggestion(name, self.names)}')
            if value < 0 and not name.endswith(_NETTED[2:]):
                raise StateError(f'{place}.registers: "{name}" must not be negative')
        registers = tuple(given.get(name, 0.0) for name in self.names)
        return replace(self, month=plain.month, peak=plain.peak, registers=registers)

    def still_applying(self, keys: Mapping[str, Any]) -> Mapping[str, Any]:
        if not isinstance(given := keys.get("registers"), Mapping):
            return keys
        return {**keys, "registers": {name: value for name, value in given.items() if name in self.names}}


class Flows(NamedTuple):
    """The grid's import in some steps, in the order of time. Arrays have the shape (steps,)."""

    power: Floats
    values: Values
    #: As 202011.
    months: Ints

    def part(self, steps: slice | Bools) -> "Flows":
        return Flows(self.power[steps], {key: row[steps] for key, row in self.values.items()}, self.months[steps])


class _Register(NamedTuple):
    name: str
    period: BillingPeriod
    #: How many periods before the current one it is about.
    lag: int = 0


class Gauge(NamedTuple):
    """A demand charge, with the places of its registers."""

    charge: DemandCharge
    #: The key of its weights in the timetable.
    key: str
    #: The peak of the current period, and then those of the months that a ratchet looks back on.
    peaks: list[int]
    #: The mean import of the current interval, with 0 for its steps to come. None if each step is an interval.
    mean: int | None
    months_in_season: Floats

    def billed(self, registers: Floats, month: Any) -> Any:
        """Return the power that the current period is billed for."""
        peak, ratchet = registers[..., self.peaks[0]], self.charge.ratchet
        if ratchet is None:
            return peak
        floor = ratchet.share * registers[..., self.peaks[1:]].max(axis=-1) * self.months_in_season[month % 100]
        return np.maximum(peak, floor)

    def paid(self, state: GridState, registers: Floats, month: Any) -> Any:
        """Return the power that has been paid for before a step. A ratchet's floor is due in a month's first step."""
        billed = self.billed(registers, month)
        return billed * (state.month == month) if self.charge.ratchet else billed

    def means(self, registers: Floats, flows: Flows) -> Floats:
        """Return for each step the mean import of its interval, or 0 outside the hours. `registers` are the first's."""
        weighted = np.maximum(flows.power, 0) * flows.values.get(self.key, 1.0)
        if self.mean is None or self.charge.interval is None:
            return weighted
        numbers = self.charge.interval.numbers(flows.values, flows.months)
        interval = np.cumsum(np.diff(numbers, prepend=numbers[0]) != 0)
        return np.bincount(interval, weighted)[interval] + registers[self.mean] * (interval == 0)


class Billing:
    """The registers that a grid's tariff needs. The first is always the month's highest import in any step.

    Each step is billed for what it adds to its periods' amounts, so the costs of any steps add up to their bill.
    """

    def __init__(self, grid: Grid, step: pd.Timedelta) -> None:
        self.grid, self.step_h = grid, step / HOUR
        self._registers = [_Register(f"{ALL_HOURS}: peak", MONTH)]
        self.gauges = [self._gauge(charge, step) for charge in grid.charges]
        #: The places of the energy that the tiers count, and of the registers of netting.
        self.imported = (
            self._place(f"tiers by {grid.tiers.period.name}: import", grid.tiers.period) if grid.tiers else 0
        )
        self.netted = (
            [self._place(f"netting by {grid.netting.name}: {name}", grid.netting) for name in _NETTED]
            if grid.netting
            else []
        )
        periods = dict.fromkeys(register.period for register in self._registers)
        #: For each interval of the clock, the place of its start. Months and years follow from the state's month.
        self._starts = {period: self._place(period.key, period) for period in periods if period.length is not None}
        self._current = {
            period: np.array([register.period == period and not register.lag for register in self._registers])
            for period in periods
        }
        self._names = tuple(register.name for register in self._registers[1:])

    def _place(self, name: str, period: BillingPeriod, lag: int = 0) -> int:
        if (register := _Register(name, period, lag)) not in self._registers:
            self._registers.append(register)
        return self._registers.index(register)

    def _gauge(self, charge: DemandCharge, step: pd.Timedelta) -> Gauge:
        peaks = [self._place(f"{charge.name}: peak", charge.period)]
        for lag in range(1, charge.ratchet.months + 1 if charge.ratchet else 0):
            peaks.append(self._place(f"{charge.name}: peak {lag} month{'s' * (lag > 1)} before", MONTH, lag))
        mean = None
        if charge.interval and charge.interval.length and charge.interval.length > step:
            mean = self._place(f"{charge.name}: interval so far", charge.interval)
        return Gauge(charge, charge.key, peaks, mean, charge.months_in_season)

    @property
    def months_back(self) -> int:
        """How many months before the current one can bear on its bill."""
        return max(register.lag if register.period.name != "year" else 11 for register in self._registers)

    @property
    def spans_months(self) -> bool:
        """Whether a step bears on the bill of the rest of its month."""
        return bool(self.gauges) or any(register.period.length is None for register in self._registers[1:])

    def state(self, registers: Floats | None = None, month: int = 0) -> GridState:
        """Return the state that has these registers in a month, or else the one before the first step."""
        peak, *others = [0.0] * len(self._registers) if registers is None else registers.tolist()
        return RegisterState(int(month), peak, self._names, tuple(others)) if others else GridState(int(month), peak)

    def batch(self, before: GridState, registers: Floats, month: Ints) -> GridState:
        """Return the batch of states that has these registers, after the batch `before`."""
        if isinstance(before, RegisterState):
            return RegisterState.batch(month, registers[..., 0], before.names, registers[..., 1:])
        return GridState.batch(month, registers[..., 0])

    def opened(self, state: GridState, values: Values, month: Any) -> Floats:
        """Return the registers at the start of a later step: those of the periods that have ended begin anew."""
        if not isinstance(state, RegisterState):
            return np.asarray(state.peak * (state.month == month))[..., None]
        old = np.concatenate([np.asarray(state.peak)[..., None], state.registers], axis=-1)
        new = 0 * old
        for period, is_current in self._current.items():
            start, number = self._starts.get(period), period.numbers(values, month)
            goes_on = number == (period.numbers({}, state.month) if start is None else np.round(old[..., start]))
            new = new + old * is_current * np.asarray(goes_on)[..., None]
            if start is not None:
                new[..., start] = number
        for gauge in self.gauges:
            if gauge.charge.ratchet:
                lags = np.arange(len(gauge.peaks))
                passed = np.asarray(month_count(month) - month_count(state.month))[..., None, None]
                moves = (lags[:, None] - passed == lags) & (passed >= 0)
                new[..., gauge.peaks] = (moves * old[..., None, gauge.peaks]).sum(axis=-1)
        return new

    def settled(
        self, state: GridState, values: Values, month: Any, power: Any, measured: Any = None
    ) -> tuple[Floats, Any]:
        """Return the registers after one step's import, and what that step adds to the charges that depend on them.

        The peaks count `measured` in place of `power`, if it is given.
        """
        grid, before = self.grid, self.opened(state, values, month)
        measured = np.maximum(power if measured is None else measured, 0)
        after, cost = np.maximum(before, measured[..., None]), 0.0
        after[..., 1:] = before[..., 1:]
        for gauge in self.gauges:
            if place := gauge.peaks[0]:
                mean = measured * values.get(gauge.key, 1.0)
                if gauge.mean is not None:
                    mean = after[..., gauge.mean] = before[..., gauge.mean] + mean
                after[..., place] = np.maximum(before[..., place], mean)
            cost = cost + gauge.charge.price * (gauge.billed(after, month) - gauge.paid(state, before, month))
        if grid.tiers:
            after[..., self.imported] += np.maximum(power, 0) * self.step_h
            cost = cost + grid.tiers.cost(after[..., self.imported]) - grid.tiers.cost(before[..., self.imported])
        if grid.netting:
            after[..., self.netted] += netted_amounts(power * self.step_h, values)
            cost = cost + netted_cost(after[..., self.netted]) - netted_cost(before[..., self.netted])
        return after, cost

    def standing_cost(self, values: Values) -> Any:
        """Return each step's part of the standing charge."""
        return self.grid.standing_charge * values.get(DAY_SHARE, 0.0)

    def at(self, state: GridState, flows: Flows, step: int) -> Floats:
        """Return one state's registers as they are `opened` for one of some steps."""
        return self.opened(state, {key: row[step] for key, row in flows.values.items()}, flows.months[step])

    def after(self, state: GridState, flows: Flows) -> GridState:
        """Return one state after many steps. It is what `settled` gives step by step, in far less time."""
        first, last = self.at(state, flows, 0), self.at(state, flows, -1)
        added, imported = self._steps_by_register(flows), np.maximum(flows.power, 0)
        registers = last.copy()
        registers[0] = max(last[0], imported[added[0]].max())
        for gauge in self.gauges:
            means = gauge.means(first, flows)
            for place in gauge.peaks:
                registers[place] = max(last[place], means[added[place]].max(initial=0))
            if gauge.mean is not None:
                registers[gauge.mean] = means[-1]
        if self.grid.tiers:
            registers[self.imported] += imported[added[self.imported]].sum() * self.step_h
        if self.grid.netting:
            amounts = netted_amounts(flows.power * self.step_h, flows.values)
            registers[self.netted] += amounts[added[self.netted[0]]].sum(axis=0)
        return self.state(registers, flows.months[-1])

    def counted_steps(self, flows: Flows) -> Bools:
        """Return which of some steps bear on the bill of those that follow them."""
        places = {place for gauge in self.gauges for place in gauge.peaks} | set(range(1, len(self._registers)))
        return self._steps_by_register(flows)[sorted(places)].sum(axis=0) > 0

    def metered(self, stored: GridState, flows: Flows, is_exported: Bools) -> GridState:
        """Return the state after the steps of a meter's export, of which the export spans those that `is_exported`.

        A period that it spans comes from it alone. Of any other, a `stored` state may know more.
        """
        if stored.month > flows.months[-1]:  # it has begun the month that follows these steps
            return stored
        read, known = self.at(self.after(self.state(), flows), flows, -1), self.at(stored, flows, -1)
        is_known = (self._steps_by_register(flows) & ~is_exported).any(axis=1) & (known > read)
        if self.netted:  # they are of the same steps, so all come from one side
            is_known[self.netted] = is_known[self.netted[:2]].any()
        return self.state(np.where(is_known, known, read), flows.months[-1])

    def _steps_by_register(self, flows: Flows) -> Bools:
        """Return, of shape (registers, steps), which steps each register is about at the end of the last."""
        lags = {}
        for period in self._current:
            numbers = month_count(flows.months) if period == MONTH else period.numbers(flows.values, flows.months)
            lags[period] = numbers[-1] - numbers
        return np.array([lags[register.period] == register.lag for register in self._registers])

    def free_import(self, state: GridState, values: Values, month: Any) -> Any:
        """Return the import up to which a step adds to no demand charge. It is infinite outside their hours."""
        registers, free = self.opened(state, values, month), np.array(np.inf)
        for gauge in self.gauges:
            level, weight = gauge.billed(registers, month), values.get(gauge.key, 1.0)
            if gauge.mean is not None:
                level = np.minimum(level, (level - registers[..., gauge.mean]) / np.maximum(weight, 1e-9))
            free = np.minimum(free, np.where(weight > 0, level, np.inf))
        return free

    def prices_so_far(self, state: GridState, values: Values, month: Any, buy: Any, sell: Any) -> tuple[Any, Any]:
        """Return what a little import costs and a little export earns in a step, if its periods ended with it."""
        registers = self.opened(state, values, month)
        if self.grid.netting:
            net = registers[..., self.netted[0]] - registers[..., self.netted[1]]
            buy, sell = np.where(net < 0, sell, buy), np.where(net > 0, buy, sell)
        return buy + (self.grid.tiers.surcharge(registers[..., self.imported]) if self.grid.tiers else 0.0), sell


def netted_amounts(energy: Any, values: Values) -> Floats:
    """Return what some imported energy adds to each register of netting, along a new last axis."""
    imported, exported = np.maximum(energy, 0), np.maximum(-energy, 0)
    return np.stack([imported, exported, imported * values["buy_price"], exported * values["sell_price"]], axis=-1)


def netted_cost(amounts: Floats) -> Any:
    """Return what a period of netting costs: the energy that is left, at the mean price of its direction's flows."""
    imported, exported, cost, revenue = np.moveaxis(amounts, -1, 0)
    return (
        (imported - exported)
        * np.where(imported > exported, cost, revenue)
        / np.maximum(np.maximum(imported, exported), 1e-300)
    )
