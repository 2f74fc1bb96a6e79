"""Flexibility adequacy: how far a case's generators, stores and grid fall short of following a net load.

After Ai et al. (2024), doi:10.3389/fenrg.2024.1359233.
"""

import datetime as dt
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY
from gridcore.cases.case import Case, Weights
from gridcore.devices import Device, Generator, GeneratorState, Load, Storage, StorageState
from gridcore.errors import InfeasibleError
from gridcore.profiles.signals import Signal
from gridcore.simulation.devices import GeneratorModel
from gridcore.simulation.devices.storage import StorageModel
from optimization.formulation.devices import FORMULATIONS
from optimization.formulation.model import Model
from optimization.formulation.shape import Shape
from optimization.formulation.window import Risk, Tree, Window
from optimization.solvers.conic import Budget, NoSolutionError, SolverSettings
from optimization.solvers.mixed_integer import solve_mixed

#: A store's wear cost, where a shortage costs 1. Wasting a surplus in its losses then does not pay, and real use does.
_WEAR = 0.5


class Shortages(NamedTuple):
    """Where the supply cannot follow the net load. All are powers in the case's unit, of shape (days, steps)."""

    #: The supply above the net load.
    surplus: Floats
    #: The net load above the supply, or the reserve that is missing if that is more.
    deficit: Floats
    #: The part of the net load's change from the step before that is beyond what the supply could change by.
    ramp: Floats

    def indices(self, weights: Floats, step_h: float) -> dict[str, float]:
        """Return the flexibility indices, as means over the days with these weights.

        `peak_shortage` and `ramp_shortage` are mean powers over the steps that fall short, so they can rise as small
        gaps are closed. `probability` is the share of the steps with any shortage. The energies are for a day.
        """

        def when_short(amounts: Floats) -> float:
            return float(weights @ (amounts.sum(axis=1) / np.maximum((amounts > 0).sum(axis=1), 1)))

        return {
            "peak_shortage": when_short(self.surplus) + when_short(self.deficit),
            "ramp_shortage": when_short(self.ramp),
            "probability": float(weights @ (np.sum(self, axis=0) > 0).mean(axis=1)),
            "energy_short": float(weights @ self.deficit.sum(axis=1)) * step_h,
            "energy_surplus": float(weights @ self.surplus.sum(axis=1)) * step_h,
        }


class FlexibleResources:
    """A case's generators, stores and grid on one bus. Generators run all day, and stores end it as they began.

    Parameters
    ----------
    size
        A typical net load in the case's power unit, which scales the program.
    unit_scale
        A factor on each generator's power limits and ramp.
    stores
        By name, the stores to use in place of the case's.
    """

    def __init__(
        self, case: Case, size: float, unit_scale: float = 1.0, stores: dict[str, Storage] | None = None
    ) -> None:
        devices: dict[str, Device] = {}
        for name, unit in case.devices_of(Generator).items():
            devices[name] = Generator(
                min_power=unit.min_power * unit_scale,
                max_power=unit.max_power * unit_scale,
                ramp_per_hour=unit.ramp_per_hour * unit_scale,
            )
        for name, store in (electric_stores(case) if stores is None else stores).items():
            simplified = {
                "wear_cost": _WEAR,
                "cycle_life": None,
                "replacement_cost": None,
                "end_soc": None,
                "max_apparent_power": None,
            }
            # As for the grid, a limit that changes with time counts as none.
            simplified |= {key: store.limit(key) for key in store.signals}
            devices[name] = store.model_copy(update=simplified | {"max_power": store.most_power})
        # This load's power is the net load. Its empty name cannot clash with a device's.
        devices[""] = Load(power=Signal(value=0.0))
        self._max_export = _constant_limit(case.grid[1].max_export) if case.grid else 0.0
        self._max_import = _constant_limit(case.grid[1].max_import) if case.grid else 0.0
        self._case = case = replace(
            case, devices=devices, network=None, gas=None, switching=None, weights=Weights(), gains={}
        )
        self._units = GeneratorModel(case)
        self._stores = StorageModel(case) if case.devices_of(Storage) else None
        # Any day without a change of the clocks will do.
        self._fixed = case.fixed_conditions(case.day_steps(dt.date(2020, 1, 15)))
        self._base = 10.0 ** round(np.log10(size or 1))
        shape = Shape(
            steps=DAY // case.step,
            base_power=self._base,
            soft=False,
            uncertain=False,
            committed=True,
            secure=False,
        )
        self._model = model = Model(case, shape)
        self._terminals = {name: FORMULATIONS[type(device)](model, name, device) for name, device in devices.items()}
        lower, upper = np.clip([-self._max_export, self._max_import], -1e3 * size, 1e3 * size) / self._base
        self._exchange = model.variable(lower, upper)
        short, over = model.variable(0), model.variable(0)
        model.require(sum(terminal.power for terminal in self._terminals.values()) + self._exchange + short - over == 0)
        model.pay_energy(1, short + over)
        for name, store in electric_stores(case).items():
            stored: Any = self._terminals[name].stored
            model.require(stored[-1] <= store.day_end_soc * store.capacity / self._base)

    def follow(self, net_loads: Floats, reserve: float = 0.0) -> Shortages:
        """Dispatch each day for the least energy that is short or left over.

        `net_loads` has the shape (days, steps). `reserve` is the share of the net load that must be available above it.
        """
        found = np.array([self._day(net, reserve) for net in net_loads])
        return Shortages(*np.where(found > 1e-5 * self._base, found, 0).swapaxes(0, 1))

    def _day(self, net: Floats, reserve: float) -> Floats:
        """Return one day's surplus, deficit and ramp shortage, of shape (3, steps). Values below 0 mean none."""
        units, model, base = self._units, self._model, self._base
        # The generators begin by sharing the first step's net load in proportion to their ranges.
        ranges = np.minimum(units.max_power, np.abs(net).max() + units.min_power) - units.min_power
        first = units.min_power + ranges * np.clip((net[0] - units.min_power.sum()) / max(ranges.sum(), 1e-9), 0, 1)
        state: dict[str, Any] = {
            name: GeneratorState(True, power) for name, power in zip(units.names, first.tolist(), strict=True)
        }
        state |= {name: StorageState(store.start_soc) for name, store in electric_stores(self._case).items()}
        conditions = replace(self._fixed, values={**self._fixed.values, "": {"power": net}})
        window = _MustRunWindow(self._case, conditions, state)
        form, choices, *_ = model.compile(Tree((window,), np.ones(1), Risk()))
        try:
            model.adopt(solve_mixed(form, choices, Budget(SolverSettings()), 1e-4).x, 0)
        except NoSolutionError:
            raise InfeasibleError("a store cannot end the day as it began; check its start_soc and max_power") from None
        powers = {name: terminal.power.value * base for name, terminal in self._terminals.items() if name}
        supply = sum(powers.values()) + self._exchange.value * base
        made: Any = np.reshape([powers[name] for name in units.names], (-1, len(net))).T
        running: Any = np.ones(made.shape, dtype=bool)
        # `lowest` and `highest` bound the supply of the next step.
        _, unit_lowest, unit_highest = units.operating_range(GeneratorState(running, made), running)
        lowest = unit_lowest.sum(axis=1) - self._max_export
        highest = unit_highest.sum(axis=1) + self._max_import
        if stores := self._stores:
            stored: Any = [self._terminals[name].stored for name in stores.names]
            socs = np.transpose([energy.value for energy in stored]) * base / stores.capacity
            charging, discharging = stores.operating_range(socs)
            lowest, highest = lowest + charging.sum(axis=1), highest + discharging.sum(axis=1)
        rise = np.diff(net)
        ramp = np.where(rise > 0, rise - (highest - supply)[:-1], np.where(rise < 0, -rise - (supply - lowest)[:-1], 0))
        unreserved = np.append(0, (1 + reserve) * net[1:] - highest[:-1]) if reserve else 0
        return np.array([supply - net, np.maximum(net - supply, unreserved), np.append(0, ramp)])


class _MustRunWindow(Window):
    """A window with wider power bounds: a generator that cannot ramp down in time has to run above the load."""

    @property
    def power_bounds(self) -> dict[str, Any]:
        most = 2 * float(self.demand.max()) + sum(
            GeneratorState.of(self.state, name).power for name in self.case.devices_of(Generator)
        )
        return {name: (draw, np.minimum(feed, most)) for name, (draw, feed) in self._stated_bounds.items()}


def electric_stores(case: Case) -> dict[str, Storage]:
    """Return the case's stores of electricity, by name."""
    return {name: store for name, store in case.devices_of(Storage).items() if store.is_electric}


def _constant_limit(limit: Signal | None) -> float:
    """Return a limit of the grid as a power. One that is a column counts as none."""
    if limit is None or limit.column:
        return np.inf
    return limit.scale * (limit.value or 0)
