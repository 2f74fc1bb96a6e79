"""Whose carbon is in the electricity at each bus. Power mixes perfectly at a bus, as in Kang et al. (2015),
doi:10.1109/TSG.2015.2388695. These are averages for accounting, and not what moving a load would change.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gridcore.analysis.flows import Flows
from gridcore.base.arrays import Floats, Ints
from gridcore.cases.case import Case
from gridcore.devices import Coupler, Grid, Storage, Supply, Unit
from gridcore.devices.base import GRID
from gridcore.errors import CaseError, listing

_BATCH = 512


class Trace(NamedTuple):
    #: In kg per kWh, by step and bus. It is NaN where no power passes.
    intensity: pd.DataFrame
    #: In tonnes, by step: what each device draws, with a store's charging and a grid's export.
    drawn: pd.DataFrame
    #: In tonnes, by step: what sources emit for their electricity, and what the network loses.
    emitted: pd.Series
    lost: pd.Series
    #: The tonnes that each store holds before the first step, and after the last.
    stock: pd.DataFrame

    @property
    def consumed(self) -> pd.Series:
        """The tonnes of each device that draws and is no store."""
        totals = self.drawn.drop(columns=self.stock.columns).sum()
        return totals[totals > 0]


def lacking_factors(case: Case) -> list[str]:
    """Return the sources of electricity whose carbon is not known."""
    supplies = [own for own in case.devices.values() if isinstance(own, Supply)]

    def is_known(device: Grid | Unit) -> bool:
        fuels = [own for own in supplies if isinstance(device, Coupler) and own.carrier == device.inlet.carrier]
        return bool(device.emission_factor) or (bool(fuels) and all(own.emission_factor for own in fuels))

    sources = {name: own for name, own in case.devices.items() if isinstance(own, Grid | Unit) and GRID in own.ports}
    return [name for name, own in sources.items() if getattr(own, "inlet", None) != GRID and not is_known(own)]


def require_factors(case: Case) -> None:
    if lacking := lacking_factors(case):
        raise CaseError(f"carbon cannot be traced without an emission_factor for {listing(lacking)}; it may be 0")


def source_factors(case: Case, table: pd.DataFrame) -> Floats:
    """Return (steps, devices): the kg in each kWh that they feed. A converter's outputs share its fuel by energy."""
    require_factors(case)

    def total(names: list[str], suffix: str) -> Floats:
        return table.reindex(columns=[name + suffix for name in names]).clip(lower=0).sum(axis=1).to_numpy()

    factors = np.zeros((len(table), len(case.devices)))
    for place, (name, device) in enumerate(case.devices.items()):
        if not isinstance(device, Grid | Unit):
            continue
        tonnes, made = total([name], ".emitted"), total([name], "")
        if isinstance(device, Coupler) and device.inlet != GRID:
            fuel = device.inlet.carrier
            supplies = [each for each, own in case.devices.items() if isinstance(own, Supply) and own.carrier == fuel]
            tonnes = tonnes - table[f"{name}.{fuel}"].to_numpy() * _over(
                total(supplies, ".emitted"), total(supplies, f".{fuel}")
            )
            made = made + sum(total([name], f".{port.carrier}") for port in device.ports if port != GRID)
        factors[:, place] = _over(tonnes, made * case.step_h * case.unit_mw)
    return factors


def trace(case: Case, table: pd.DataFrame, flows: Flows | None, factors: Floats | None = None) -> Trace:
    """Trace a schedule. A store charges at its bus's intensity and discharges at the mean of what it holds.

    It begins at the mean intensity of the period's sources. `factors` replaces those of `source_factors`.
    """
    names, tonnes = list(case.devices), case.step_h * case.unit_mw
    powers, factors = table[names].to_numpy(), source_factors(case, table) if factors is None else factors
    fed, used = np.maximum(powers, 0), np.maximum(-powers, 0)
    buses = case.injections.buses[: len(names)] if flows else np.zeros(len(names), dtype=int)
    stores = {name: own for name, own in case.devices.items() if isinstance(own, Storage) and own.port == GRID}
    places = np.array([names.index(name) for name in stores], dtype=int)
    # Intensities are linear in the stores' own, so the buses are solved for the sources and for each store by itself.
    at_bus = sparse.csr_array(
        (np.ones(len(names)), (buses, np.arange(len(names)))), (flows.drawn.shape[1] if flows else 1, len(names))
    )
    intensity, passing = np.empty((2, len(table), at_bus.shape[0]))
    emitted = (fed * factors).sum(axis=1)
    mean = emitted.sum() / max(np.delete(fed, places, axis=1).sum(), 1e-300)
    soc = table[[f"{name}.soc" for name in stores]].to_numpy()
    capacity, into, out_of = (
        np.array([getattr(own, key) for own in stores.values()])
        for key in ("capacity", "charge_efficiency", "discharge_efficiency")
    )
    taken, left = fed[:, places] * case.step_h / out_of, soc * capacity
    stock = first_stock = mean * case.unit_mw * np.maximum(left[0] + taken[0] - used[0, places] * case.step_h * into, 0)
    leaving = _over(taken, left + taken)
    for first in range(0, len(table), _BATCH):
        own = slice(first, first + _BATCH)
        sources = np.zeros((at_bus.shape[0], len(fed[own]), 1 + len(stores)))
        sources[..., 0] = at_bus @ (fed[own] * factors[own]).T
        sources[buses[places], :, 1 + np.arange(len(stores))] = 1
        parts, through = _mixed(at_bus @ fed[own].T, sources, flows, own)
        given = np.ones(parts.shape[1:])
        if stores:
            at_stores, charging = parts[buses[places]].swapaxes(0, 1), used[own][:, places] * tonnes
            for step, share in enumerate(leaving[own]):
                given[step, 1:] = stock * share / tonnes
                stock = stock * (1 - share) + charging[step] * (at_stores[step] @ given[step])
        intensity[own], passing[own] = np.einsum("bsk,sk->sb", parts, given), through.T
    lost = np.zeros(len(table))
    if flows:
        sent, arrived = np.maximum(flows.entering, 0), np.maximum(-flows.entering[::-1], 0)
        at_ends = np.array([intensity[:, flows.network.starts], intensity[:, flows.network.ends]])
        lost = ((sent - arrived) * at_ends).sum(axis=(0, 2)) + (flows.drawn * intensity).sum(axis=1)
    columns = list(flows.network.buses) if flows else [case.name]
    return Trace(
        pd.DataFrame(np.where(passing > 1e-9 * np.nanmax(passing), intensity, np.nan), table.index, columns),
        pd.DataFrame(used * intensity[:, buses] * tonnes, table.index, names),
        pd.Series(emitted * tonnes, table.index),
        pd.Series(lost * tonnes, table.index),
        pd.DataFrame([first_stock, stock], ["first", "last"], list(stores)),
    )


def _mixed(fed: Floats, sources: Floats, flows: Flows | None, steps: slice) -> tuple[Floats, Floats]:
    """Return what a unit of power at each bus holds of each source, and the power that passes. Buses come first.

    Each sweep carries the sources one branch further downstream, so they end after the longest way that power takes.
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
        mixed += (moving := shares @ moving)
        if np.abs(moving).max() <= smallest:
            break
    return mixed.reshape(sources.shape), passing.reshape(fed.shape)


def _over(amount: Floats, whole: Floats) -> Floats:
    return np.divide(amount, whole, out=np.zeros(np.broadcast_shapes(amount.shape, whole.shape)), where=whole > 0)
