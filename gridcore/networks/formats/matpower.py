"""A reader of MATPOWER case files, in version 2 of their format."""

import cmath
import math
from typing import Any

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.errors import CaseError, listing
from gridcore.networks.formats.matlab import COLUMNS, read_fields
from gridcore.networks.topology import Branch, Bus, Drawing

_PV, _REFERENCE, _ISOLATED = 2, 3, 4
_READ = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "areas", "bus_name", "gentype", "genfuel"}


def read_matpower(name: str, text: str) -> Drawing:
    """Return the network, loads and generators in the text of a case file. `name` is the file's name in messages."""
    fields = read_fields(name, text)
    base = fields.get("baseMVA")
    if not isinstance(base, float) or not base > 0:
        raise CaseError(f"{name} is no MATPOWER case of version 2: it sets no mpc.baseMVA")
    buses = _matrix(name, fields, "bus", columns=13)
    units = _matrix(name, fields, "gen", columns=10)
    branches = _matrix(name, fields, "branch", columns=11)
    drawing, kinds = Drawing(), {}
    for row in buses:
        number, kind = _named(row, "BUS_I", "BUS_TYPE")
        if (bus := f"{number:.0f}") in kinds:
            raise CaseError(f"{name}: bus {bus} is given twice")
        kinds[bus] = kind
        if kind == _ISOLATED:
            continue
        min_voltage, max_voltage = _named(row, "VMIN", "VMAX")
        drawing.buses[bus] = Bus(min_voltage, max_voltage or math.inf, shunt=complex(*_named(row, "GS", "BS")))
        drawing.add_load(f"load{bus}", bus, complex(*_named(row, "PD", "QD")))
        if kind == _REFERENCE:
            drawing.add_substation(bus)

    def in_service(element: str, status: float, *numbers: float) -> bool:
        if unknown := [f"{number:.0f}" for number in numbers if f"{number:.0f}" not in kinds]:
            raise CaseError(f"{name}: {element} is at bus {unknown[0]}, which mpc.bus does not have")
        return status > 0 and all(f"{number:.0f}" in drawing.buses for number in numbers)

    idle = [f"bus {bus}" for bus, kind in kinds.items() if kind == _ISOLATED]
    for row in branches:
        start, end, status = _named(row, "F_BUS", "T_BUS", "BR_STATUS")
        r, x, charging = _named(row, "BR_R", "BR_X", "BR_B")
        rating, emergency = _named(row, "RATE_A", "RATE_B")
        tap, shift = _named(row, "TAP", "SHIFT")
        title = f"{start:.0f}-{end:.0f}"
        is_closed = in_service(title, status, start, end)
        if not is_closed:
            idle.append(f"branch {title}")
        if r == x == 0 and tap in (0, 1) and not shift:
            if is_closed:
                drawing.joints.append((f"{start:.0f}", f"{end:.0f}"))
        elif in_service(title, 1, start, end):
            half_charging = 0.5j * charging * base
            branch = Branch(
                name=title,
                start=f"{start:.0f}",
                end=f"{end:.0f}",
                impedance=complex(r, x) / base,
                max_power=rating or math.inf,
                ratio=cmath.rect(tap or 1, math.radians(shift)),
                start_shunt=half_charging,
                end_shunt=half_charging,
                emergency_power=emergency,
            )
            (drawing.branches if is_closed else drawing.ties).append(branch)
    costs = _matrix(name, fields, "gencost", columns=5, required=False)
    curved = []
    for position, row in enumerate(units):
        number, status = _named(row, "GEN_BUS", "GEN_STATUS")
        reactive, voltage = _named(row, "QG", "VG")
        lowest, highest = _named(row, "PMIN", "PMAX")
        title, bus = f"gen{position + 1}", f"{number:.0f}"
        if not in_service(title, status, number):
            idle.append(title)
            continue
        if kinds[bus] in (_PV, _REFERENCE):
            drawing.buses[bus].held_voltage = voltage
        else:
            drawing.buses[bus].reactive += reactive
        if lowest < 0 and kinds[bus] != _REFERENCE:
            drawing.unmodelled[title] = "a generator that can also consume"
        elif highest > 0:
            drawing.devices[title] = {
                "type": "generator",
                "bus": bus,
                "min_power": max(lowest, 0),
                "max_power": highest,
            }
            if position < len(costs):
                keys, is_exact = _cost_keys(costs[position], max(lowest, 0), highest)
                drawing.devices[title] |= keys | {"start_cost": max(costs[position][1], 0)}
                if not is_exact:
                    curved.append(title)
    for position, row in enumerate(_matrix(name, fields, "dcline", columns=3, required=False), 1):
        if row[2] > 0:
            drawing.unmodelled[f"dcline{position}"] = "a DC line"
    if idle:
        drawing.notes.append(f"out of service: {listing(idle, 6)}")
    if curved:
        drawing.notes.append(f"the cost curves of {listing(curved, 6)} became their mean slopes")
    angle_limits = branches[:, COLUMNS["ANGMIN"] : COLUMNS["ANGMAX"] + 1]
    if angle_limits.shape[1] == 2 and ((np.abs(angle_limits) < 360) & (angle_limits != 0)).any():
        drawing.notes.append("the branches' angle limits are not applied")
    if unread := sorted(fields.keys() - _READ):
        drawing.notes.append(f"the fields {listing(unread)} are not applied")
    return drawing


def _named(row: Floats, *columns: str) -> list[float]:
    """Return the entries of a row by MATPOWER's names of its columns."""
    return [row[COLUMNS[column]] for column in columns]


def _matrix(name: str, fields: dict[str, Any], key: str, columns: int, *, required: bool = True) -> Floats:
    matrix = fields.get(key)
    if (matrix is None and not required) or (isinstance(matrix, np.ndarray) and not matrix.size):
        return np.zeros((0, columns))
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or matrix.shape[1] < columns:
        raise CaseError(f"{name}: mpc.{key} must be a matrix of at least {columns} columns")
    return matrix


def _cost_keys(cost: Floats, lowest: float, highest: float) -> tuple[dict[str, float], bool]:
    """Return a row of `gencost` as a generator's cost keys, and whether they are exact.

    The row holds the model (1 is piecewise linear, 2 polynomial), the start-up and shut-down costs, a count, and then
    that many points or coefficients. A curve that the keys cannot express becomes its mean slope.
    """
    count = int(np.nan_to_num(cost[3]).clip(0, len(cost)))
    highest = highest if lowest < highest < math.inf else lowest + 1
    if cost[0] == 1:
        powers, money = cost[4 : 4 + 2 * count : 2], cost[5 : 5 + 2 * count : 2]
        slope = (money[-1] - money[0]) / (powers[len(money) - 1] - powers[0] or 1) if len(money) else 0.0
        return {"energy_cost": float(slope)}, bool(np.allclose(money, slope * powers[: len(money)]))
    terms = cost[4 : 4 + count]
    square, linear, constant = np.append(np.zeros(3), terms)[-3:].tolist()
    if not terms[:-3].any() and square >= 0 and constant >= 0:
        return {"quadratic_cost": square, "energy_cost": linear, "running_cost": constant}, True
    return {"energy_cost": float(np.polyval(terms, highest) - np.polyval(terms, lowest)) / (highest - lowest)}, False
