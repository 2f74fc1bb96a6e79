"""`orders.json`: set-points in the terms of the hardware, with an inverter's operating modes for each store.

Powers are in the case's power unit, and positive where a device feeds. A state of charge is a share of the capacity.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity, split_column
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Account, Hub, Inverter, Load, Moving, Renewable, Storage, StorageState, Switches, Vehicle
from gridcore.devices.state import PlantState, SetPoint, SetPoints
from gridcore.simulation.devices.storage import StorageModel

FORMAT = 1
#: As a share of the most that a device can do. Below it, a power is the solver's rounding.
_NEGLIGIBLE = 1e-3
#: The columns of a schedule that a device is told as they are.
_ORDERED = {Quantity.ON: bool, Quantity.STEP: int, Quantity.REACTIVE: float, Quantity.PRICE: float, Quantity.CUT: float}

#: One order's keys, as `orders.json` has them.
Order = dict[str, Any]


class Mode(StrEnum):
    """The operating modes that battery inverters offer."""

    #: Take a surplus, and cover the load down to `min_soc`.
    SELF_CONSUMPTION = "self_consumption"
    #: Run at `power` until `target_soc` is reached.
    CHARGE = "charge"
    DISCHARGE = "discharge"
    #: Take a surplus, and give nothing.
    HOLD = "hold"
    #: Cover the load down to `min_soc`, and take nothing.
    NO_CHARGE = "no_charge"
    #: Give what the import would exceed `max_import` by, and take a surplus. With a `target_soc`, also charge from the
    #: grid at up to `power`, as far as `max_import` allows.
    PEAK_SHAVING = "peak_shaving"
    IDLE = "idle"


@dataclass(frozen=True, eq=False)
class Orders:
    """What each device that takes orders is to do in each step of a schedule."""

    #: The start of each step.
    times: pd.DatetimeIndex
    #: The end of the last step.
    valid_until: pd.Timestamp
    #: By the device's name, an order for every step.
    by_step: Mapping[str, Sequence[Order]]

    def content(self, issued: pd.Timestamp) -> dict[str, Any]:
        """Return the content of `orders.json`, in which an order holds until the device's next one."""
        devices = {name: self._merged(orders) for name, orders in self.by_step.items()}
        return {
            "format": FORMAT,
            "time": issued.isoformat(),
            "valid_until": self.valid_until.isoformat(),
            "devices": devices,
        }

    def _merged(self, orders: Sequence[Order]) -> list[Order]:
        """Return consecutive equal orders as one. A run at one power has the `target_soc` of its last step."""
        merged: list[Order] = []
        for time, order in zip(self.times, orders, strict=True):
            if merged and _without(merged[-1], "from", "target_soc") == _without(order, "target_soc"):
                merged[-1] |= order
            else:
                merged.append({"from": time.isoformat(), **order})
        return merged


def orders_of(
    case: Case, state: PlantState, setpoints: Sequence[SetPoints], expected: Conditions, table: pd.DataFrame
) -> Orders:
    """Return the orders for some steps' set-points, which lead from `state` to the schedule `table` as expected."""
    stores, limited = case.devices_of(Storage), {**case.devices_of(Renewable), **case.devices_of(Load)}
    by_step = {}
    for name, device in case.devices.items():
        if name in stores:
            steps = _store_steps(case, name, state, setpoints, expected, table)
            changing = [key for key in device.signals if key != "min_soc"]  # the modes that discharge have that one
            by_step[name] = [
                closest_mode(step) | {key: _rounded(step.store.limit(key)) for key in changing} for step in steps
            ]
        elif name in case.devices_of(Switches):
            lines = [split_column(column)[1] for column in case.switch_columns]
            rows = table[list(case.switch_columns)].to_numpy() > 0.5
            by_step[name] = [{"open": [lines[place] for place in np.flatnonzero(row)]} for row in rows]
        elif not device.is_rigid:
            orders = _other_orders(case, name, setpoints, expected, table, is_limited=name in limited)
            if car := case.devices_of(Vehicle).get(name):
                orders = [_for_charger(car, order, case.step_h) for order in orders]
            if any(orders):
                by_step[name] = orders
    return Orders(expected.times, expected.times[-1] + case.step, by_step)


class StoreStep(NamedTuple):
    """One store's band in one step, and what is expected to happen in that step."""

    #: With the limits of this step.
    store: Storage
    step_h: float
    #: The band. Its ends are equal for a fixed power, and infinite where only the store's own limits bind.
    lowest: float
    highest: float
    #: The power that would bring the import to its `target`.
    wanted: float
    #: The state of charge at the step's start.
    soc: float
    target: float = 0.0
    #: The import above which the store leaves its band.
    max_import: float | None = None


def closest_mode(step: StoreStep) -> Order:
    """Return the order that comes closest to the band, at the expected load and around it."""
    store, lowest, highest, wanted = step.store, step.lowest, step.highest, step.wanted
    most_charge, most_discharge = map(float, store.power_bounds({}, step.step_h))
    negligible = _NEGLIGIBLE * (most_discharge or most_charge)
    floor, ceiling = store.limit("min_soc"), store.limit("max_soc")
    power = min(max(wanted, lowest, -most_charge), highest, most_discharge)

    def soc_after(power: float) -> float:
        from_cells = power / store.discharge_efficiency if power > 0 else power * store.charge_efficiency
        soc = step.soc * store.kept(step.step_h) - from_cells * step.step_h / store.capacity
        return round(min(soc, ceiling) if power < 0 else max(soc, floor), 4)

    def charging(power: float) -> Order:
        return {"power": _rounded(power), "target_soc": soc_after(power)}

    def fixed() -> Order:
        if abs(power) <= negligible:
            return {"mode": Mode.IDLE.value}
        # At a fixed power, the grid would make up for any error. These two modes never turn to it.
        if power < 0 and not store.charge_from_grid:
            return {"mode": Mode.HOLD.value}
        if power > 0 and not store.discharge_to_grid:
            return {"mode": Mode.NO_CHARGE.value, "min_soc": soc_after(power)}
        return {"mode": (Mode.CHARGE if power < 0 else Mode.DISCHARGE).value, **charging(power)}

    def peak_shaving(max_import: float, charge: float) -> Order:
        order = {"mode": Mode.PEAK_SHAVING.value, "max_import": _rounded(max_import)}
        return order | charging(charge) if charge < -negligible and store.charge_from_grid else order

    if step.max_import is not None and lowest <= negligible and highest < math.inf:
        # Only this mode lets a store that holds back give more when the import nears the peak.
        if highest <= negligible or wanted > highest:
            return peak_shaving(step.max_import, highest)
        highest = math.inf
    if abs(step.target) > negligible:  # a position that was bought ahead, which no other mode can follow
        is_held = step.target > 0 and lowest < wanted < highest
        return peak_shaving(step.target, max(lowest, -most_charge)) if is_held else fixed()
    # A band that excludes 0 forces a flow. Following the meter is closer only if the band is wide, and does as much.
    is_forced_in = highest < -negligible and (wanted > highest or 2 * highest < max(lowest, -most_charge))
    is_forced_out = lowest > negligible and (wanted < lowest or 2 * lowest > min(highest, most_discharge))
    takes, gives = lowest < -negligible, highest > negligible
    if is_forced_in or is_forced_out or highest - lowest <= negligible or (takes and wanted < lowest):
        return fixed()
    if not gives:
        return {"mode": Mode.HOLD.value}
    # An inverter has no cap on its power in these modes. A floor under the charge keeps the same energy back.
    min_soc = soc_after(highest) if highest < most_discharge else round(floor, 4)
    return {"mode": (Mode.SELF_CONSUMPTION if takes else Mode.NO_CHARGE).value, "min_soc": min_soc}


def _store_steps(
    case: Case, name: str, state: PlantState, setpoints: Sequence[SetPoints], expected: Conditions, table: pd.DataFrame
) -> Iterator[StoreStep]:
    store, model = case.devices_of(Storage)[name], StorageModel(case)
    place, negligible = model.names.index(name), _NEGLIGIBLE * store.power_bounds({}, case.step_h)[1]
    powers = table[store.power_column(name)].to_numpy()
    socs = np.append(StorageState.of(state, name).soc, table[Quantity.SOC.of(name)].to_numpy()[:-1])
    values = expected.values[name]
    least, most = (ends[:, place] for ends in model.operating_range(socs[:, None], model.pack_values(expected.values)))
    grid = case.grid[0] if case.grid else ""
    imports = table[grid].to_numpy() if grid else 0 * powers
    import_limits = expected.values.get(grid, {}).get("max_import", np.full(len(powers), math.inf))
    for step, given in enumerate(setpoints):
        setpoint, meter = given.get(name, SetPoint()), given.get(grid, SetPoint())
        power, soc = float(powers[step]), float(socs[step])
        max_import, now = None, store.at(values, step)
        if setpoint.hold_import is not None:
            lowest, highest, target = -math.inf, math.inf, setpoint.hold_import
            if setpoint.min_soc is not None and setpoint.max_soc is not None:
                bottom, top = model.power_to(soc, np.array([[setpoint.max_soc], [setpoint.min_soc]]))[:, place].tolist()
                lowest = min(bottom, most[step]) if bottom > least[step] + negligible else lowest
                highest = max(top, least[step]) if top < most[step] - negligible else highest
        elif setpoint.min_power is None or setpoint.max_power is None or not store.is_electric:
            yield StoreStep(now, case.step_h, power, power, power, soc)
            continue
        else:
            lowest, highest, target = setpoint.min_power, setpoint.max_power, meter.hold_import or 0.0
            # Being full or empty is no choice. But a later step's charge is not known, so its 0 is one.
            if lowest <= least[step] + negligible and highest > lowest / 2 - negligible and (not step or lowest < 0):
                lowest = -math.inf
            if highest >= most[step] - negligible and lowest < highest / 2 + negligible and (not step or highest > 0):
                highest = math.inf
            max_import = meter.max_import
            if imports[step] >= import_limits[step] - negligible:
                max_import = float(import_limits[step])
        if name in case.inverter_of and power < lowest:  # it takes what its inverter would clip
            lowest = highest = power
        wanted = power + float(imports[step]) - target
        yield StoreStep(now, case.step_h, lowest, highest, wanted, soc, target, max_import)


def _other_orders(
    case: Case,
    name: str,
    setpoints: Sequence[SetPoints],
    expected: Conditions,
    table: pd.DataFrame,
    *,
    is_limited: bool,
) -> list[Order]:
    """Return a device's order for each step. If it `is_limited`, its power is only a limit, and None without one."""
    device = case.devices[name]
    has_power = name not in {**case.devices_of(Account), **case.devices_of(Moving)}
    powers = table[device.power_column(name)].to_numpy()
    columns = {key: table[key.of(name)].to_numpy() for key in _ORDERED if key.of(name) in table}
    negligible = _NEGLIGIBLE * np.abs(powers).max()
    exports = _export_limits(case, name, expected, table)
    orders = []
    for step, given in enumerate(setpoints):
        setpoint = given.get(name, SetPoint())
        order: Order = {"power": _rounded(powers[step])} if has_power else {}
        if is_limited:
            if setpoint.cap < math.inf:
                order["power"] = _rounded(setpoint.cap)
                if exports is not None and not np.isnan(exports[step]):
                    order |= {"power": None, "max_export": _rounded(exports[step])}
            elif setpoint.shed <= negligible:
                order["power"] = None
            if setpoint.min_power is not None and case.grid:
                order["max_export"] = _rounded(max(-(given[case.grid[0]].hold_import or 0.0), 0.0))
        elif (setpoint.max_power or 0) - (setpoint.min_power or 0) > negligible:
            order |= {key: _rounded(getattr(setpoint, key)) for key in ("min_power", "max_power")}
        for key, values in columns.items():
            kind = _ORDERED[key]
            order[key.value] = _rounded(values[step]) if kind is float else kind(round(values[step]))
        orders.append(order)
    return orders


def _for_charger(car: Vehicle, order: Order, step_h: float) -> Order:
    """Return a vehicle's order without powers below its `min_power`, and with its floor where it may discharge."""
    order, power, is_on = dict(order), order["power"], order["power"] < -_NEGLIGIBLE * car.max_power
    if car.min_power and "min_power" in order:
        lowest, highest = order.pop("min_power"), order.pop("max_power")
        lowest, highest = (lowest, min(highest, -car.min_power)) if is_on else (max(lowest, 0.0), highest)
        order |= {"min_power": lowest, "max_power": highest} if lowest < highest else {}
    if is_on and -power < car.min_power * (1 - _NEGLIGIBLE):  # it gets full within the step
        order |= {"power": -car.min_power, "energy": _rounded(-power * step_h)}
    if max(power, order.get("max_power", 0.0)) > _NEGLIGIBLE * car.max_power:
        if not car.discharge_to_grid:  # only by following the meter can it keep from exporting
            order |= {"min_power": min(order.get("min_power", 0.0), 0.0), "max_power": order.get("max_power", power)}
        order["min_soc"] = car.min_soc
    return order


def _export_limits(case: Case, name: str, expected: Conditions, table: pd.DataFrame) -> Floats | None:
    """Return the export that a cap on a renewable is there to keep, or NaN in a step where it has another purpose.

    An inverter that is told this limit, in place of the cap, follows the load as the simulator does.
    """
    plant = case.devices_of(Renewable).get(name)
    if plant is None or not plant.is_electric or case.grid is None or case.network or case.devices_of(Hub):
        return None
    imports = table[case.grid[0]].to_numpy()
    is_for_export = imports <= _NEGLIGIBLE * np.abs(imports).max() + 1e-6
    is_for_export &= expected.values[case.grid[0]]["buy_price"] >= plant.marginal_cost(expected.values[name])
    if inverter := case.inverter_of.get(name):
        rating = case.devices_of(Inverter)[inverter].max_power
        is_for_export &= table[Quantity.DELIVERED.of(inverter)].to_numpy() < (1 - _NEGLIGIBLE) * rating
    return np.where(is_for_export, np.maximum(-imports, 0), np.nan)


def _rounded(value: float) -> float:
    """Return five significant digits, so that the solver's last ones do not keep equal orders apart."""
    return float(f"{round(value, 7):.5g}") + 0.0


def _without(order: Order, *keys: str) -> Order:
    return {key: value for key, value in order.items() if key not in keys}
