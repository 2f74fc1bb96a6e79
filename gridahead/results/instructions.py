"""A schedule's orders in words, such as "02:00 to 04:00: charge battery from the grid to 80 %"."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridahead.operation.alternatives import batteries
from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.control.orders import Mode, Order, Orders
from gridcore.devices import (
    DemandResponse,
    Device,
    Generator,
    Interruptible,
    Load,
    Renewable,
    ShiftableLoad,
    Storage,
    Vehicle,
)

#: As a share of a column's largest value. Below it, a power is the solver's rounding.
_NEGLIGIBLE = 1e-3

#: Consecutive steps, and what is to be done in them.
_Run = tuple[slice, str]


class Instruction(NamedTuple):
    """What one device is to do from `start` to `end`."""

    start: pd.Timestamp
    end: pd.Timestamp
    device: str
    #: The two times on the site's clock, with weekdays if the schedule has several days.
    period: str
    action: str

    def __str__(self) -> str:
        return f"{self.period}: {self.action}"


def instructions(case: Case, orders: Orders, table: pd.DataFrame) -> list[Instruction]:
    """Return what to do with the stores, jobs, generators, renewables and loads, by start. Resting is not listed."""
    edges = [*orders.times, orders.valid_until]
    has_days = edges[0].date() != edges[-2].date()
    found = []
    for name, by_step in orders.by_step.items():
        is_store = name in case.devices_of(Storage)
        for steps, action in _store_runs(case, name, by_step, table) if is_store else _other_runs(case, name, table):
            start, end = edges[steps.start], edges[steps.stop]
            found.append(Instruction(start, end, name, _period(start, end, has_days=has_days), action))
    return sorted(found, key=lambda instruction: instruction.start)


def alternative_text(case: Case, name: str) -> str:
    """Return a phrase for the alternative "idle" or "rule", such as "with the battery at rest"."""
    if name == "rule":
        return "under the self-consumption rule"
    parts = []
    if stores := batteries(case):
        parts.append(f"the {'battery' if len(stores) == 1 else 'batteries'} at rest")
    if case.devices_of(ShiftableLoad):
        parts.append("every job started at once")
    return f"with {' and '.join(parts)}"


def _period(start: pd.Timestamp, end: pd.Timestamp, *, has_days: bool) -> str:
    last_day = (end - pd.Timedelta(1)).date()
    until = f"{end:%H:%M}" if end.date() == last_day else "24:00"
    if not has_days:
        return f"{start:%H:%M} to {until}"
    return f"{start:%a %H:%M} to {until if last_day == start.date() else f'{last_day:%a} {until}'}"


def _runs(labels: Sequence[object]) -> Iterator[slice]:
    """Yield the runs of equal labels, but for those whose label is false."""
    start = 0
    for label, run in groupby(labels):
        stop = start + len(list(run))
        if label:
            yield slice(start, stop)
        start = stop


def _store_runs(case: Case, name: str, orders: Sequence[Order], table: pd.DataFrame) -> Iterator[_Run]:
    """Steps in one mode make one instruction, although their powers differ."""
    store = case.devices_of(Storage)[name]
    socs, powers = table[Quantity.SOC.of(name)].to_numpy(), table[store.power_column(name)].to_numpy()
    imports = table[case.grid[0]].to_numpy() if case.grid and store.is_electric else 0 * powers
    # The grid has a part in a step where it carries more than a tenth of the store's power.
    uses_grid = -np.sign(powers) * imports > np.abs(powers) / 10
    labels = [
        order["mode"] != Mode.IDLE and (order["mode"], "power" in order, "power" in order and bool(with_grid))
        for order, with_grid in zip(orders, uses_grid, strict=True)
    ]
    for steps in _runs(labels):
        last = orders[steps.stop - 1]
        mode, reached, with_grid = last["mode"], _percent(socs[steps][-1]), uses_grid[steps][-1]
        if mode == Mode.CHARGE:
            source = " from the grid" if with_grid else " from the surplus" if case.grid and store.is_electric else ""
            yield steps, f"charge {name}{source} to {reached}"
        elif mode == Mode.DISCHARGE:
            yield steps, f"discharge {name}{' into the grid' if with_grid else ''} to {reached}"
        elif mode == Mode.PEAK_SHAVING:
            limit = f"{_amount(max(order['max_import'] for order in orders[steps]))} {case.power_unit}"
            if with_grid and "power" in last:
                yield steps, f"charge {name} from the grid to {reached}, with the import at most {limit}"
            else:
                yield steps, f"let {name} take any surplus, and discharge only to keep the import within {limit}"
        elif mode == Mode.HOLD:
            yield steps, f"let {name} take any surplus, but not discharge"
        else:
            floor = min(order["min_soc"] for order in orders[steps])
            down_to = f" down to {_percent(floor)}" if floor > store.limit("min_soc") else ""
            surplus = ", but not charge" if mode == Mode.NO_CHARGE else " and take any surplus"
            yield steps, f"let {name} cover the load{down_to}{surplus}"


def _other_runs(case: Case, name: str, table: pd.DataFrame) -> Iterator[_Run]:
    powers = table[case.devices[name].power_column(name)].to_numpy()

    def column(quantity: Quantity) -> Floats:
        return table[quantity.of(name)].to_numpy() if quantity.of(name) in table else 0 * powers

    wordings: tuple[tuple[type[Device], str, Floats], ...] = (
        (Vehicle, "charge {name} with {energy}", -powers),
        (ShiftableLoad, "run {name}, for {energy}", -powers),
        (Generator, "run {name} at {power}", powers),
        (Interruptible, "interrupt {name}", column(Quantity.ON)),
        (DemandResponse, "call {name}, for {energy}", powers),
        (Renewable, "curtail {name} by {energy}", column(Quantity.CURTAILED)),
        (Load, "shed {energy} of {name}", column(Quantity.SHED)),
    )
    fitting = [(wording, amounts) for kind, wording, amounts in wordings if name in case.devices_of(kind)]
    fitting = fitting[:1] + [("discharge {name} by {energy}", powers)] * (name in case.devices_of(Vehicle))
    negligible = _NEGLIGIBLE * (1 if name in case.devices_of(Interruptible) else np.abs(powers).max()) + 1e-6
    for wording, amounts in fitting:
        for steps in _runs((amounts > negligible).tolist()):
            ends = dict.fromkeys(map(_amount, (amounts[steps].min(), amounts[steps].max())))
            energy = f"{_amount(amounts[steps].sum() * case.step_h)} {case.power_unit}h"
            yield steps, wording.format(name=name, energy=energy, power=f"{' to '.join(ends)} {case.power_unit}")


def _percent(share: float) -> str:
    return f"{100 * share:.0f} %"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
