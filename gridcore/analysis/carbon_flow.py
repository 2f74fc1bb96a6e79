"""Carbon emission flow: the carbon intensity of the electricity at each bus, traced from its sources.

Power mixes perfectly at a bus (proportional sharing), as in Kang et al. (2015), doi:10.1109/TSG.2015.2388695. The
intensities are averages for accounting. They are not marginal, so they do not tell what moving a load would change.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gridcore.analysis.flows import Flows
from gridcore.base.arrays import Floats, Ints
from gridcore.base.columns import Quantity, column_name
from gridcore.cases.case import Case
from gridcore.devices import Coupler, Grid, Storage, Supply, Unit
from gridcore.devices.base import GRID
from gridcore.errors import CaseError, listing

_BATCH = 512


class CarbonTrace(NamedTuple):
    """Where the carbon dioxide emitted for a schedule's electricity ends up: in devices, losses or storage."""

    #: The carbon intensity in kg per kWh, by step and bus. It is NaN where no power passes.
    intensity: pd.DataFrame
    #: The tonnes in the electricity that each device draws, by step. Charging and exports count as drawing.
    drawn: pd.DataFrame
    #: The tonnes that the sources emit for their electricity, by step.
    emitted: pd.Series
    #: The tonnes in the network's losses, by step.
    lost: pd.Series
    #: The tonnes that each store holds before the first step (row "first") and after the last (row "last").
    stock: pd.DataFrame

    @property
    def consumed(self) -> pd.Series:
        """The total tonnes of each device that draws electricity, except for stores."""
        totals = self.drawn.drop(columns=self.stock.columns).sum()
        return totals[totals > 0]


def _emitters(case: Case) -> dict[str, Grid | Unit]:
    """Return the devices that can have an emission factor for what they feed, in the order of the case."""
    emitters: dict[str, Grid | Unit] = {**case.devices_of(Grid), **case.devices_of(Unit)}
    return {name: emitters[name] for name in case.devices if name in emitters}


def _supplies(case: Case, fuel: str) -> dict[str, Supply]:
    return {name: supply for name, supply in case.devices_of(Supply).items() if supply.carrier == fuel}


def lacking_factors(case: Case) -> list[str]:
    """Return the sources of electricity that have no emission factor, either themselves or through their fuel."""
    couplers = case.devices_of(Coupler)
    lacking = []
    for name, device in _emitters(case).items():
        if GRID not in device.ports or device.emission_factor:
            continue
        if name in couplers:
            inlet = couplers[name].inlet
            if inlet == GRID:  # it consumes electricity, and is no source of it
                continue
            supplies = _supplies(case, inlet.carrier)
            if supplies and all(supply.emission_factor for supply in supplies.values()):
                continue
        lacking.append(name)
    return lacking


def require_factors(case: Case) -> None:
    """Raise a `CaseError` unless every source of electricity has an emission factor."""
    if lacking := lacking_factors(case):
        raise CaseError(f"carbon cannot be traced without an emission_factor for {listing(lacking)}; it may be 0")


def source_factors(case: Case, table: pd.DataFrame) -> Floats:
    """Return the carbon intensity of the electricity that each device feeds, in kg per kWh.

    The result has the shape (steps, devices). The emissions of a converter's fuel are shared among its outputs in
    proportion to their energy.
    """
    require_factors(case)

    def total(names: list[str], suffix: str = "") -> Floats:
        """Return the sum of the positive values in these devices' columns. A missing column counts as 0."""
        columns = [column_name(name, suffix) for name in names]
        return table.reindex(columns=columns).clip(lower=0).sum(axis=1).to_numpy()

    emitters, couplers = _emitters(case), case.devices_of(Coupler)
    factors = np.zeros((len(table), len(case.devices)))
    for place, (name, device) in enumerate(case.devices.items()):
        if name not in emitters:
            continue
        tonnes = total([name], Quantity.EMITTED)
        output = total([name])
        if name in couplers and couplers[name].inlet != GRID:
            fuel = couplers[name].inlet.carrier
            supplies = list(_supplies(case, fuel))
            fuel_used = -table[column_name(name, fuel)].to_numpy()
            tonnes = tonnes + fuel_used * _over(total(supplies, Quantity.EMITTED), total(supplies, fuel))
            output = output + sum(total([name], port.carrier) for port in device.ports if port != GRID)
        factors[:, place] = _over(tonnes, output * case.step_h * case.unit_mw)
    return factors


def trace(case: Case, table: pd.DataFrame, flows: Flows | None, factors: Floats | None = None) -> CarbonTrace:
    """Trace the emissions of a schedule's sources through the network to the devices that draw electricity.

    A store charges at the intensity of its bus and discharges at the mean intensity of what it holds. Its initial
    energy has the mean intensity of all sources over the schedule.

    Parameters
    ----------
    table
        The schedule, with a row per step.
    flows
        The network's flows, or None to treat all devices as being at one bus.
    factors
        Intensities in kg per kWh, of shape (steps, devices), to use in place of `source_factors`.
    """
    names = list(case.devices)
    to_mwh = case.step_h * case.unit_mw  # MWh times kg per kWh are tonnes
    powers = table[names].to_numpy()
    if factors is None:
        factors = source_factors(case, table)
    fed, used = np.maximum(powers, 0), np.maximum(-powers, 0)
    buses = case.injections.buses[: len(names)] if flows else np.zeros(len(names), dtype=int)
    stores = {name: store for name, store in case.devices_of(Storage).items() if store.port == GRID}
    places = np.array([names.index(name) for name in stores], dtype=int)
    bus_count = len(flows.network.buses) if flows else 1
    at_bus = sparse.csr_array((np.ones(len(names)), (buses, np.arange(len(names)))), shape=(bus_count, len(names)))
    intensity, passing = np.empty((2, len(table), bus_count))
    emitted = (fed * factors).sum(axis=1)
    mean = emitted.sum() / max(np.delete(fed, places, axis=1).sum(), 1e-300)

    capacity = np.array([store.capacity for store in stores.values()])
    charge_efficiency = np.array([store.charge_efficiency for store in stores.values()])
    discharge_efficiency = np.array([store.discharge_efficiency for store in stores.values()])
    discharged = fed[:, places] * case.step_h / discharge_efficiency
    stored = table[[Quantity.SOC.of(name) for name in stores]].to_numpy() * capacity
    initial_energy = stored[0] + discharged[0] - used[0, places] * case.step_h * charge_efficiency
    stock = first_stock = mean * case.unit_mw * np.maximum(initial_energy, 0)
    leaving = _over(discharged, stored + discharged)

    # A bus's intensity is linear in what the stores release. So the network is solved for many steps at once, for the
    # sources together and for each store apart, and only the stores' stock has to be carried from step to step.
    for first in range(0, len(table), _BATCH):
        batch = slice(first, first + _BATCH)
        sources = np.zeros((bus_count, len(fed[batch]), 1 + len(stores)))
        sources[..., 0] = at_bus @ (fed[batch] * factors[batch]).T
        sources[buses[places], :, 1 + np.arange(len(stores))] = 1
        parts, through = _mixed(at_bus @ fed[batch].T, sources, flows, batch)
        given = np.ones(parts.shape[1:])
        if stores:
            at_stores = parts[buses[places]].swapaxes(0, 1)
            charging = used[batch][:, places] * to_mwh
            for step, share in enumerate(leaving[batch]):
                given[step, 1:] = stock * share / to_mwh
                stock = stock * (1 - share) + charging[step] * (at_stores[step] @ given[step])
        intensity[batch] = np.einsum("bsk,sk->sb", parts, given)
        passing[batch] = through.T

    lost = np.zeros(len(table))
    if flows:
        sent, arrived = np.maximum(flows.entering, 0), np.maximum(-flows.entering[::-1], 0)
        at_ends = np.array([intensity[:, flows.network.starts], intensity[:, flows.network.ends]])
        lost = ((sent - arrived) * at_ends).sum(axis=(0, 2)) + (flows.drawn * intensity).sum(axis=1)
    columns = list(flows.network.buses) if flows else [case.name]
    return CarbonTrace(
        intensity=pd.DataFrame(np.where(passing > 1e-9 * np.nanmax(passing), intensity, np.nan), table.index, columns),
        drawn=pd.DataFrame(used * intensity[:, buses] * to_mwh, table.index, names),
        emitted=pd.Series(emitted * to_mwh, table.index),
        lost=pd.Series(lost * to_mwh, table.index),
        stock=pd.DataFrame([first_stock, stock], ["first", "last"], list(stores)),
    )


def _mixed(fed: Floats, sources: Floats, flows: Flows | None, steps: slice) -> tuple[Floats, Floats]:
    """Return the carbon from each source in one unit of power at each bus, and the power that passes through it.

    `fed` and the power have the shape (buses, steps). `sources`, the carbon that enters at each bus, and the first
    result have the shape (buses, steps, sources). Each sweep carries the carbon one branch further downstream, so the
    sweeps end after the longest path that power takes.
    """
    if flows is None:
        return _over(sources, fed[..., None]), fed
    network, count = flows.network, fed.shape[1]
    receivers: Ints = np.append(network.starts, network.ends)[:, None] * count + np.arange(count)
    arriving = np.nan_to_num(np.maximum(-flows.entering[:, steps], 0)).swapaxes(1, 2).reshape(receivers.shape)
    senders, is_used = np.roll(receivers, len(network.branches), axis=0), arriving > 0
    passing = fed.ravel() + np.bincount(receivers[is_used], arriving[is_used], fed.size)
    shares = sparse.csr_array(
        (arriving[is_used] / passing[receivers[is_used]], (receivers[is_used], senders[is_used])), (fed.size,) * 2
    )
    moving = _over(sources.reshape(fed.size, -1), passing[:, None])
    mixed, smallest = moving.copy(), 1e-13 * np.abs(moving).max()
    for _ in range(100 * len(fed)):  # only a phase shifter can send power round in a circle
        moving = shares @ moving
        mixed += moving
        if np.abs(moving).max() <= smallest:
            break
    return mixed.reshape(sources.shape), passing.reshape(fed.shape)


def _over(amount: Floats, whole: Floats) -> Floats:
    """Return `amount / whole`, or 0 where `whole` is not positive."""
    return np.divide(amount, whole, out=np.zeros(np.broadcast_shapes(amount.shape, whole.shape)), where=whole > 0)
