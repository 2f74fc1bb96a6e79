"""Whether a fleet can follow its net load. After Ai et al. (2024), doi:10.3389/fenrg.2024.1359233."""

import datetime as dt
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY
from gridcore.cases.case import Case, Weights
from gridcore.devices import Device, Generator, Load, Storage
from gridcore.devices.state import GeneratorState, StorageState
from gridcore.errors import InfeasibleError
from gridcore.profiles.signals import Signal
from gridcore.simulation.devices import GeneratorModel
from gridcore.simulation.devices.storage import StorageModel
from optimization.formulation.devices import FORMULATIONS
from optimization.formulation.model import Model, Shape
from optimization.formulation.window import Risk, Tree, Window
from optimization.solvers.conic import Budget, NoSolutionError, SolverSettings
from optimization.solvers.mixed_integer import solve_mixed

#: In units of a shortage. Wasting a surplus in a store's losses then does not pay, and any real use does.
_WEAR = 0.5


class Shortages(NamedTuple):
    """Powers, of shape (days, steps)."""

    surplus: Floats
    deficit: Floats
    ramp: Floats

    def indices(self, weights: Floats, step_h: float) -> dict[str, float]:
        """The first two are means over the steps that fall short, so they can rise as small gaps are closed."""

        def when_short(amounts: Floats) -> float:
            return float(weights @ (amounts.sum(axis=1) / np.maximum((amounts > 0).sum(axis=1), 1)))

        return {
            "peak_shortage": when_short(self.surplus) + when_short(self.deficit),
            "ramp_shortage": when_short(self.ramp),
            "probability": float(weights @ (np.sum(self, axis=0) > 0).mean(axis=1)),
            "energy_short": float(weights @ self.deficit.sum(axis=1)) * step_h,
            "energy_surplus": float(weights @ self.surplus.sum(axis=1)) * step_h,
        }


class Fleet:
    """A case's generators, stores and grid on one bus. Units run all day, and stores end it as they began."""

    def __init__(
        self, case: Case, size: float, unit_scale: float = 1.0, stores: dict[str, Storage] | None = None
    ) -> None:
        """`size` is a typical net load, and `stores` replace the case's."""
        devices: dict[str, Device] = {}
        for name, own in case.devices.items():
            if isinstance(own, Generator):
                devices[name] = Generator(
                    **{key: getattr(own, key) * unit_scale for key in ("min_power", "max_power", "ramp_per_hour")}
                )
        for name, store in (electric_stores(case) if stores is None else stores).items():
            cheap = {
                "wear_cost": _WEAR,
                "cycle_life": None,
                "replacement_cost": None,
                "end_soc": None,
                "max_apparent_power": None,
            }
            devices[name] = store.model_copy(update=cheap | {"max_power": store.most_power})
        # No device has an empty name. The net load is this load's power.
        devices[""] = Load(power=Signal(value=0.0))
        self._grid = (0.0, 0.0)
        if case.grid:
            limits = (case.grid[1].max_export, case.grid[1].max_import)
            self._grid = tuple(np.inf if own is None or own.column else own.scale * (own.value or 0) for own in limits)  # type: ignore[assignment]
        self._case = case = replace(
            case, devices=devices, network=None, gas=None, switching=None, weights=Weights(), gains={}
        )
        self._units, self._stores = (
            GeneratorModel(case),
            StorageModel(case) if any(isinstance(own, Storage) for own in devices.values()) else None,
        )
        times = case.day_steps(dt.date(2020, 1, 15))
        self._fixed, self._base = case.fixed_conditions(times), 10.0 ** round(np.log10(size or 1))
        self._model = model = Model(case, Shape(DAY // case.step, self._base, False, False, False, True, False))
        self._terminals = {name: FORMULATIONS[type(own)](model, name, own) for name, own in devices.items()}
        self._exchange = model.variable(
            *(
                np.clip(sign * own, -1e3 * size, 1e3 * size) / self._base
                for sign, own in zip((-1, 1), self._grid, strict=True)
            )
        )
        short, over = model.variable(0), model.variable(0)
        model.require(sum(own.power for own in self._terminals.values()) + self._exchange + short - over == 0)
        model.pay_energy(1, short + over)
        for name, store in electric_stores(case).items():
            stored: Any = self._terminals[name].stored
            model.require(stored[-1] <= store.day_end_soc * store.capacity / self._base)

    def follow(self, net_loads: Floats, reserve: float = 0.0) -> Shortages:
        """Dispatch each day, of shape (steps,), for the least energy that is short or left over."""
        found = np.array([self._day(net, reserve) for net in net_loads])
        return Shortages(*np.where(found > 1e-5 * self._base, found, 0).swapaxes(0, 1))

    def _day(self, net: Floats, reserve: float) -> Floats:
        units, model, base = self._units, self._model, self._base
        ranges = np.minimum(units.max_power, np.abs(net).max() + units.min_power) - units.min_power
        first = units.min_power + ranges * np.clip((net[0] - units.min_power.sum()) / max(ranges.sum(), 1e-9), 0, 1)
        state: dict[str, Any] = {
            name: GeneratorState(True, power) for name, power in zip(units.names, first.tolist(), strict=True)
        }
        state |= {name: StorageState(own.start_soc) for name, own in electric_stores(self._case).items()}
        conditions = replace(self._fixed, values={**self._fixed.values, "": {"power": net}})
        window = _WholeFleet(self._case, conditions, state)
        form, choices = model.compile(Tree((window,), np.ones(1), Risk()))
        try:
            model.adopt(solve_mixed(form, choices, Budget(SolverSettings()), 1e-4).x, 0)
        except NoSolutionError:
            raise InfeasibleError("a store cannot end the day as it began; check its start_soc and max_power") from None
        powers = {name: own.power.value * base for name, own in self._terminals.items() if name}
        supply = sum(powers.values()) + self._exchange.value * base
        made: Any = np.reshape([powers[name] for name in units.names], (-1, len(net))).T
        running: Any = np.ones(made.shape, dtype=bool)
        _, lowest, highest = (
            each.sum(axis=1) for each in units.operating_range(GeneratorState(running, made), running)
        )
        lowest, highest = lowest - self._grid[0], highest + self._grid[1]
        if stores := self._stores:
            stored: Any = [self._terminals[name].stored for name in stores.names]
            socs = np.transpose([own.value for own in stored]) * base / stores.capacity
            charging, discharging = (each.sum(axis=1) for each in stores.operating_range(socs))
            lowest, highest = lowest + charging, highest + discharging
        # `lowest` and `highest` are what the next step can be.
        rise = np.diff(net)
        ramp = np.where(rise > 0, rise - (highest - supply)[:-1], np.where(rise < 0, -rise - (supply - lowest)[:-1], 0))
        unreserved = np.append(0, (1 + reserve) * net[1:] - highest[:-1]) if reserve else 0
        return np.array([supply - net, np.maximum(net - supply, unreserved), np.append(0, ramp)])


class _WholeFleet(Window):
    @property
    def power_bounds(self) -> dict[str, Any]:
        """A unit may have to run above the load, since it cannot ramp down in time."""
        most = 2 * float(self.demand.max()) + sum(
            own.power for own in self.state.values() if isinstance(own, GeneratorState)
        )
        return {name: (draw, np.minimum(feed, most)) for name, (draw, feed) in self._stated_bounds.items()}


def electric_stores(case: Case) -> dict[str, Storage]:
    return {name: own for name, own in case.devices.items() if isinstance(own, Storage) and not own.own_suffix}
