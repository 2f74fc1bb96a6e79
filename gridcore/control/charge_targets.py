"""Limits of charge that change with time, for a store that follows the meter and so looks no further than its step."""

from dataclasses import replace

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.clock import time_text
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Plan
from gridcore.devices import Inverter, Renewable, Storage
from gridcore.devices.state import SetPoint
from gridcore.series.findings import counted
from gridcore.simulation.schedule import Schedule

#: The share of the planned surplus, or load, that a store counts on where it may not turn to the grid.
_RELIED_ON = 0.5
#: As a share of the capacity. Below it, a missed limit is rounding.
_NOTICEABLE = 1e-3


def with_targets(case: Case, name: str, setpoint: SetPoint, plan: Plan) -> SetPoint:
    """Return a battery's set-point for a plan's first step, with the charges from which it can keep its later limits.

    So it follows the meter for as long as it can, and then charges or discharges at full power.
    """
    store = case.devices_of(Storage)[name]
    if not store.has_targets:
        return setpoint
    values, steps = plan.conditions.values[name], len(plan)
    floors, ceilings = (np.broadcast_to(store.limit(key, values), steps) for key in ("min_soc", "max_soc"))
    charge, discharge = _free_powers(case, name, store, plan)
    gains = charge * store.charge_efficiency * case.step_h / store.capacity
    losses = discharge / store.discharge_efficiency * case.step_h / store.capacity
    lowest, highest, kept = floors[-1], ceilings[-1], store.kept(case.step_h)
    for step in reversed(range(steps - 1)):
        lowest, highest = (
            np.clip((needed - change) / kept, floors[step], max(floors[step], ceilings[step]))
            for needed, change in ((lowest, gains[step + 1]), (highest, -losses[step + 1]))
        )
    return replace(setpoint, min_soc=float(lowest), max_soc=float(highest))


def _free_powers(case: Case, name: str, store: Storage, plan: Plan) -> tuple[Floats, Floats]:
    """Return the most that a battery can charge and discharge in each step, if all else goes as planned."""
    values, columns = plan.conditions.values, plan.columns
    charge, discharge = (bound + np.zeros(len(plan)) for bound in store.power_bounds(values[name], case.step_h))
    efficiency = 1.0
    if inverter := case.devices_of(Inverter).get(case.inverter_of.get(name, "")):
        others = sum(columns[member] for member in inverter.devices if member != name)
        (lowest, highest), efficiency = inverter.dc_limits, inverter.efficiency
        charge, discharge = np.minimum(charge, others - lowest), np.minimum(discharge, highest - others)
    # What the site would import with the battery at rest, and with nothing curtailed.
    plants = [plant for plant, device in case.devices_of(Renewable).items() if device.is_electric]
    need = columns[name] - sum(columns[Quantity.CURTAILED.of(plant)] for plant in plants)
    if case.grid:
        grid_name, grid = case.grid
        most_export, most_import = grid.power_bounds(values[grid_name], case.step_h)
        need = need + columns[grid_name]
        supply = most_import - need if store.charge_from_grid else -_RELIED_ON * need
        demand = most_export + need if store.discharge_to_grid else _RELIED_ON * need
    else:
        supply, demand = -_RELIED_ON * need, _RELIED_ON * need
    return np.minimum(charge, efficiency * supply).clip(min=0), np.minimum(discharge, demand).clip(min=0)


def missed_targets(case: Case, schedule: Schedule, actual: Conditions) -> list[str]:
    """Return a warning for each limit of charge that changes with time and was not kept."""
    warnings = []
    for name, store in case.devices_of(Storage).items():
        socs = schedule.table[Quantity.SOC.of(name)].to_numpy()
        for key, sign, side in (("min_soc", 1, "below"), ("max_soc", -1, "above")):
            if key not in store.signals:
                continue
            limits = store.limit(key, actual.values[name])
            if len(missed := np.flatnonzero(sign * (limits - socs) > _NOTICEABLE)):
                first = missed[0]
                warnings.append(
                    f'"{name}" ended {counted(len(missed), "step")} {side} its {key}, first that at '
                    f"{time_text(actual.times[first])}, with {socs[first]:.3g} for {limits[first]:.3g}"
                )
    return warnings
