"""From a solve's answers in several scenarios to the one set of set-points that a step gets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.cases.case import Case
from gridcore.devices import Storage
from gridcore.devices.state import SetPoint, SetPoints
from gridcore.uncertainty.scenarios import weighted_quantile


def merged_setpoints(case: Case, by_scenario: Sequence[SetPoints], weights: Floats) -> dict[str, SetPoint]:
    """Return the mean powers, with the median caps and shedding or, on a network, the strictest.

    The simulator curtails and sheds by itself where the balance needs it, but not for a network's limits.
    """
    if len(by_scenario) == 1:
        return dict(by_scenario[0])
    merged = {}
    for name, first in by_scenario[0].items():
        options = [setpoints[name] for setpoints in by_scenario]
        caps, sheds = np.array([(option.cap, option.shed) for option in options]).T
        if case.network:
            cap, shed = caps.min(), sheds.max()
        else:
            cap, shed = float(weighted_quantile(caps, weights, 0.5)), float(weighted_quantile(sheds, weights, 0.5))
        powers = [(option.power, option.reactive, option.extracted) for option in options]
        power, reactive, extracted = (weights @ powers).tolist()
        merged[name] = replace(first, power=power, reactive=reactive, extracted=extracted, cap=cap, shed=shed)
    for name, store in case.devices_of(Storage).items():
        if case.grid and store.grid_bans:
            flows, imports = (np.array([one[key].power for one in by_scenario]) for key in (name, case.grid[0]))
            merged[name] = replace(merged[name], power=_unbanned_power(store, flows, imports, weights))
    return merged


def _unbanned_power(store: Storage, powers: Floats, imports: Floats, weights: Floats) -> float:
    """Return the set-point of a store with a ban from the grid, given its powers and the imports by scenario.

    Where the ban is mostly what stops it, it gets the largest of them. The simulator cuts that to the real surplus or
    load, and would cut the mean too, without ever making up for it.
    """
    mean, negligible = float(weights @ powers), 1e-4 * np.abs(powers).max()
    sign = np.sign(mean)
    is_banned = not (store.discharge_to_grid if mean > 0 else store.charge_from_grid)
    is_running = sign * powers > negligible
    is_stopped = is_running & (np.abs(imports) <= negligible)
    return (
        float(sign * (sign * powers).max()) if is_banned and 2 * weights @ is_stopped > weights @ is_running else mean
    )
