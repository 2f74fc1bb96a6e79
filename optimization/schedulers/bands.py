"""Bands: the ranges of power within which devices follow the meter.

A fixed power suits only the load that was forecast. What a device should do depends on which side of its target the
meter ends up, and so on which of two prices the next unit of energy has. Solving at each gives the two ends of a band.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.clock import HOUR
from gridcore.base.columns import Quantity
from gridcore.base.limits import UNLIMITED
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Device, Renewable, Storage, StorageState
from gridcore.devices.state import SetPoint, SetPoints
from gridcore.simulation.devices.storage import StorageModel
from gridcore.uncertainty.scenarios import weighted_quantile
from optimization.formulation.devices.netting import NettedWindow
from optimization.formulation.model import TIE
from optimization.formulation.periods import tier_totals
from optimization.formulation.solution import Solution
from optimization.formulation.window import Tree, Window

#: In units of the price level. The two prices are moved apart by this, which settles ties for following the meter.
_LEANING = 40 * TIE
#: In units of the base power. Below it, a power is the solver's rounding.
_NEGLIGIBLE = 1e-4


def meter_prices(window: Window, surcharge: float = 0.0) -> tuple[float, float]:
    """Return what energy costs in the first step with the import above its target, and what it earns below.

    The `surcharge` of tiers is on all import, and so also on what falls short of a position.
    """
    assert window.case.grid is not None
    name, grid = window.case.grid
    high, low = (float(prices[0]) for prices in grid.marginal_prices(window[name]))
    high += surcharge
    if surcharge and grid.imbalance and window.planned(Quantity.POSITION.of(name))[0] > 0:
        low += surcharge
    if costs := marginal_costs(window.case, window.conditions, 0):
        # A surplus can be curtailed. What that saves is left out, since a store would take it for a price to sell at.
        low = min(max(low, min(max(costs.values()), 0.0)), high)
    return high + _LEANING * window.price_level, low - _LEANING * window.price_level


def marginal_costs(case: Case, conditions: Conditions, step: int) -> dict[str, float]:
    """Return the `marginal_cost` of each electric renewable in one step."""
    return {
        name: float(plant.marginal_cost({key: row[step] for key, row in conditions.values[name].items()}))
        for name, plant in case.devices_of(Renewable).items()
        if plant.is_electric
    }


def first_surcharge(tree: Tree, solution: Solution) -> tuple[float, bool]:
    """Return the mean surcharge on the first period's last energy, and whether that period ends where a tier begins.

    More energy is then worth more than that surcharge, by an amount that only the solve knows.
    """
    assert tree.first.case.grid is not None
    name, grid = tree.first.case.grid
    if grid.tiers is None:
        return 0.0, False
    pairs = zip(tree.windows, solution.columns, strict=True)
    totals = np.array([tier_totals(window, columns[name])[0] for window, columns in pairs])
    below, above = (grid.tiers.surcharge(totals + side * 10 * _NEGLIGIBLE * tree.first.base_power) for side in (-1, 1))
    return float(tree.weights @ below), bool(tree.weights @ (above > below) >= 0.5)


def netting_target(tree: Tree, solution: Solution) -> float:
    """Return the import in the first step with which its period of netting would end even, in the median scenario."""
    assert tree.first.case.grid is not None
    name, targets = tree.first.case.grid[0], []
    for window, columns in zip(tree.windows, solution.columns, strict=True):
        imported, exported, *_ = NettedWindow(window).amounts(columns[name])[0]
        targets.append(columns[name][0] - (imported - exported) / window.case.step_h)
    target = float(weighted_quantile(np.array(targets), tree.weights, 0.5))
    return target if abs(target) > _NEGLIGIBLE * tree.first.base_power else 0.0


def follows_the_meter(case: Case) -> bool:
    """Return whether a step's own balance bears on its price. Under netting for more than an hour it hardly does."""
    netting = case.grid[1].netting if case.grid else None
    return netting is None or (netting.length is not None and netting.length <= max(HOUR, case.step))


def banded(base: SetPoints, ends: tuple[SetPoints, SetPoints], followers: Iterable[str]) -> dict[str, SetPoint]:
    """Return set-points in which each follower has the band between its two powers, and starts within that."""
    setpoints = dict(base)
    for name in followers:
        lowest, highest = sorted(end[name].power for end in ends)
        power = min(max(base[name].power, lowest), highest)
        setpoints[name] = replace(base[name], power=power, min_power=lowest, max_power=highest)
    return setpoints


def wide_bands(setpoints: SetPoints, window: Window) -> list[str]:
    """Return the devices that have room to follow the meter."""
    widths = {name: (setpoint.max_power or 0) - (setpoint.min_power or 0) for name, setpoint in setpoints.items()}
    return [name for name, width in widths.items() if width > _NEGLIGIBLE * window.base_power]


def with_meter_target(
    case: Case, setpoints: SetPoints, conditions: Conditions, step: int, peak_level: float, offset: float = 0.0
) -> dict[str, SetPoint]:
    """Return one step's set-points with the grid's target and peak.

    The target is the position plus the `offset`, and an infinite `peak_level` is none. A renewable follows the meter
    where exporting its energy costs more than curtailing it.
    """
    assert case.grid is not None
    name, grid = case.grid
    max_import = peak_level if np.isfinite(peak_level) else None
    meter = replace(setpoints[name], hold_import=setpoints[name].position + offset, max_import=max_import)
    result = {**setpoints, name: meter}
    _, low = grid.marginal_prices({key: row[step] for key, row in conditions.values[name].items()})
    for plant, cost in marginal_costs(case, conditions, step).items():
        if low < cost and follows_the_meter(case):
            result[plant] = replace(result[plant], min_power=0.0)
    for banned, device in case.devices.items():
        band, bans = result[banned], device.grid_bans
        if bans and band.min_power is not None and band.max_power is not None:
            # It cannot be made to run against the meter, so its band reaches to 0.
            result[banned] = replace(
                band,
                min_power=min(band.min_power, 0.0) if "discharge_to_grid" in bans else band.min_power,
                max_power=max(band.max_power, 0.0) if "charge_from_grid" in bans else band.max_power,
            )
    return result


def later_bands(
    window: Window, scenarios: Sequence[Mapping[str, Floats]], weights: Floats, targets: Floats, levels: Floats
) -> dict[str, tuple[Floats, Floats]]:
    """Return each battery's lowest and highest power in every step, as its scenarios' decisions show them.

    A battery holds back where it mostly lets the meter run above its target although it could give more, and likewise
    below. `targets` are the imports of shape (scenarios, steps) that the meter is held at, and `levels` those of
    shape (steps,) at which a peak is.
    """
    case = window.case
    assert case.grid is not None
    if not (names := _electric(case.devices_of(Storage))):
        return {}
    stores, tolerance = StorageModel(case), _NEGLIGIBLE * window.base_power
    imports = np.array([columns[case.grid[0]] for columns in scenarios])
    off_target = imports - targets
    powers = np.array([[columns[name] for name in stores.names] for columns in scenarios]).swapaxes(1, 2)
    lengths = (np.broadcast_to(window.hours, window.steps) / case.step_h)[:, None]
    start = np.array([StorageState.of(window.state, name).soc for name in stores.names])
    socs = start - np.cumsum(stores.charge_used(powers) * lengths, axis=1)
    bands, values = {}, stores.pack_values(window.conditions.values)
    for name in names:
        place = stores.names.index(name)
        power, soc = powers[..., place], socs[..., place]
        ends = []
        for side, *keys in ((-1, "max_charge_power", "max_soc"), (1, "max_discharge_power", "min_soc")):
            most, limit = (stores.limit(str(key), values)[..., place] for key in keys)
            is_spent = (side * power > most - tolerance) | (side * (soc - limit) < 1e-3)
            if side > 0:  # the last charge must hold the peak to the end of its block
                is_spent &= (imports < levels - tolerance) | (power < tolerance)
            is_beyond = side * off_target > tolerance
            # Being empty is no choice. But what is taken from the grid, or given to it, is.
            holds_back = is_beyond & (~is_spent | (side * power < -tolerance))
            follows = ~holds_back & (side * power > tolerance)
            end = np.full(window.steps, side * np.minimum(most, UNLIMITED))
            for step in np.flatnonzero(weights @ holds_back > weights @ follows):
                chosen = weights * holds_back[:, step]
                end[step] = weighted_quantile(power[:, step], chosen / chosen.sum(), 0.5)
            ends.append(end)
        bands[name] = np.minimum(*ends), np.maximum(*ends)
    return bands


def _electric(devices: Mapping[str, Device]) -> list[str]:
    return [name for name, device in devices.items() if device.is_electric]
