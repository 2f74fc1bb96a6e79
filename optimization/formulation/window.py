"""The numbers behind one solve: the coming steps, the plant's state, and the scales that suit them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.clock import time_text
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions, Ensemble
from gridcore.control.interface import Plan
from gridcore.devices import Converter, Coupler, Generator, Grid, Pipe, PowerBounds, SourceOrSink, Tariff, Unit
from gridcore.devices.base import GRID
from gridcore.devices.state import PlantState
from gridcore.errors import CaseError
from gridcore.networks.switching import Opened
from gridcore.simulation.devices import DeviceModel, GeneratorModel
from optimization.formulation.priority_list import achievable, priority_list


class Risk(NamedTuple):
    """The share of the objective that is the CVaR at `level`. The rest is the expected cost."""

    weight: float = 0.0
    level: float = 0.9

    @property
    def mean_weight(self) -> float:
        # Without any weight on the mean, the scenarios outside the tail could waste power at no cost.
        return max(1 - self.weight, 1e-3)


class Reserve(NamedTuple):
    #: How much more demand the plant must be able to serve in each step.
    power: Floats
    #: For how many steps on end a store must be able to keep up its part.
    endurance: int


class _Common(NamedTuple):
    """What the scenarios of one solve must agree on."""

    base_power: float
    price_level: float
    position_bounds: PowerBounds


@dataclass(frozen=True, eq=False)
class Window:
    """Scales come from the window alone, so that no later reading can sway a solver's choice among equals."""

    case: Case
    conditions: Conditions
    state: PlantState
    #: Intraday, the day-ahead plan from the window's first step on. It may reach further than the window.
    plan: Plan | None = None
    #: A day ahead, whether a priority list commits the units.
    by_priority: bool = False
    common: _Common | None = None
    reserve: Reserve | None = None
    #: A day ahead, the open branches in each step. By default, the switches stay as they are.
    topology: tuple[Opened, ...] | None = None

    def __getitem__(self, device: str) -> Mapping[str, Floats]:
        return self.conditions.values[device]

    @cached_property
    def steps(self) -> int:
        return len(self.conditions)

    def time(self, step: int) -> str:
        return time_text(self.conditions.times[step])

    def planned(self, column: str) -> Floats:
        assert self.plan is not None
        return self.plan.columns[column][: self.steps]

    def followed(self, kind: type[DeviceModel[Any]], column: str) -> Floats:
        """Return a column of a device that follows the plan as far as its real state allows."""
        assert self.plan is not None
        if column not in self._followed:
            self._followed.update(kind(self.case).follow(self.state, self.conditions, self.plan.columns))
        return self._followed[column]

    @cached_property
    def _followed(self) -> dict[str, Floats]:
        return {}

    @property
    def ends_the_plan(self) -> bool:
        """Whether nothing is planned after the window."""
        return self.plan is None or len(self.plan) <= self.steps

    def widest_response(self, name: str) -> Floats:
        """Return the largest share by which a tariff can change its loads."""
        tariff, values = self.case.devices[name], self[name]
        assert isinstance(tariff, Tariff)
        if (base := values["base_price"]).min() <= 0:
            raise CaseError(
                f'the base_price of "{name}" must be above 0, and is not at {self.time(int(base.argmin()))}'
            )
        if self.plan is not None:
            return np.abs(self.planned(f"{name}.response"))
        return np.abs(tariff.response_matrix(values, self.case.step_h)) @ tariff.widest_change(values)

    @cached_property
    def commitment(self) -> dict[str, Floats]:
        """When each unit runs, unless the search decides that."""
        device_model = GeneratorModel(self.case)
        wanted = np.ones((self.steps, len(device_model.names)), dtype=bool)
        if self.plan is not None:
            wanted = np.array([self.planned(f"{name}.on") for name in device_model.names]).T > 0.5
        elif self.by_priority:
            wanted = priority_list(self.case, device_model, self.conditions, self.state)
        return dict(zip(device_model.names, achievable(device_model, self.state, wanted).T.astype(float), strict=True))

    @cached_property
    def price_level(self) -> float:
        """The price that the objective is measured in."""
        if self.common:
            return self.common.price_level
        prices = [row for own in self.conditions.values.values() for key, row in own.items() if _is_price(key)]
        if self.case.grid and (rise := self[self.case.grid[0]].get("quadratic_cost")) is not None:
            prices.append(2 * rise * self.demand)
        return float(np.abs(prices).max(initial=0)) or 1.0

    @cached_property
    def base_power(self) -> float:
        """The power of ten that variables are measured in."""
        if self.common:
            return self.common.base_power
        # The limits of grids and generators are often far above anything that happens.
        sizes = [
            max(np.max(side) for side in reach)
            for name, reach in self._stated_bounds.items()
            if not isinstance(self.case.devices[name], Grid | Unit | SourceOrSink)
        ]
        size = sum(sizes) / math.sqrt(len(sizes) or 1)
        return 10.0 ** round(math.log10(size)) if size > 1e-6 else 1.0

    @cached_property
    def _stated_bounds(self) -> dict[str, PowerBounds]:
        reach = {name: device.power_bounds(self[name], self.case.step_h) for name, device in self.case.devices.items()}
        responses = {tariff: self.widest_response(tariff) for tariff in set(self.case.tariff_of.values())}
        for load, tariff in self.case.tariff_of.items():
            reach[load] = reach[load][0] * (1 + responses[tariff]), reach[load][1]
        return reach

    def _electric(self, reach: Mapping[str, PowerBounds]) -> dict[str, PowerBounds]:
        """Return the devices' reach at the bus, given that in their own carriers."""
        found: dict[str, PowerBounds] = {}
        for name, device in self.case.devices.items():
            if isinstance(device, Coupler) and GRID in device.ports:
                flow = device.port_bounds(reach[name][1])[GRID]
                found[name] = max(-flow, 0.0), max(flow, 0.0)
            else:
                found[name] = reach[name] if device.port == GRID else (0.0, 0.0)
        return found

    def _total(self, reach: Mapping[str, PowerBounds], side: int) -> Floats:
        grid = self.case.grid[0] if self.case.grid else None
        return np.zeros(self.steps) + sum(own[side] for name, own in reach.items() if name != grid)

    @cached_property
    def demand(self) -> Floats:
        """The most electricity that the devices, the grid aside, can draw in each step."""
        return self._total(self._electric(self._stated_bounds), 0)

    @cached_property
    def most_import(self) -> Floats:
        # A network also has losses to cover.
        demand = self.demand * (2 if self.case.network else 1) + 1e-3 * self.base_power
        return demand + (self.reserve.power if self.reserve else 0)

    @cached_property
    def supply(self) -> Floats:
        """The most electricity that the devices, the grid aside, can usefully feed in each step."""
        return self._total(self._electric(self._useful_bounds), 1) + 1e-3 * self.base_power

    @cached_property
    def _useful_bounds(self) -> dict[str, PowerBounds]:
        reach, grid = dict(self._stated_bounds), self.case.grid[0] if self.case.grid else None
        export_limit, demand = 0.0 if grid is None else reach[grid][0], self.most_import
        for name, unit in self.case.devices.items():
            if isinstance(unit, Generator):
                useful = np.max(demand + export_limit)
                if math.isinf(min(useful, unit.max_power)):
                    self._refuse_endless_profit(name, str(grid))
                    useful = demand.max()
                reach[name] = 0.0, min(unit.max_power, max(useful, unit.min_power, self.state[name].power))
            elif isinstance(unit, SourceOrSink | Pipe):
                reach[name] = np.minimum(reach[name][0], self._ample), np.minimum(reach[name][1], self._ample)
        return reach

    @cached_property
    def _ample(self) -> float:
        """More of another carrier than the devices can make or take, with room for the pipes' losses."""
        total = self.base_power
        for name, device in self.case.devices.items():
            if isinstance(device, Converter):
                total += sum(map(abs, device.port_bounds(device.max_power).values()))
            elif device.port != GRID:
                sizes = np.concatenate([np.ravel(side) for side in self._stated_bounds[name]])
                total += sizes[np.isfinite(sizes)].max(initial=0) * (not isinstance(device, Pipe))
        return 4 * total

    @cached_property
    def power_bounds(self) -> dict[str, PowerBounds]:
        """The most that each device can usefully draw and feed. Unlike stated limits, it is finite and tight."""
        reach = dict(self._useful_bounds)
        if self.case.grid:
            most_export, most_import = reach[self.case.grid[0]]
            reach[self.case.grid[0]] = np.minimum(most_export, self.supply), np.minimum(most_import, self.most_import)
        return reach

    @cached_property
    def electric_bounds(self) -> dict[str, PowerBounds]:
        return self._electric(self.power_bounds)

    @property
    def position_bounds(self) -> PowerBounds:
        """The most that it can be useful to sell and to buy a day ahead."""
        if self.common:
            return self.common.position_bounds
        return self.power_bounds[self.case.grid[0]] if self.case.grid else (0.0, 0.0)

    def _refuse_endless_profit(self, unit: str, grid: str) -> None:
        own: Any = self.case.devices[unit]
        cost = self[unit]["energy_cost"] - own.heat_ratio * self[unit].get("heat_price", 0)
        if (profitable := self[grid]["sell_price"] > cost).any():
            raise CaseError(
                f'"{unit}" could export without limit at a profit at {self.time(int(profitable.argmax()))}; '
                f"give it a max_power, or set {grid}.max_export"
            )


@dataclass(frozen=True, eq=False)
class Tree:
    """The windows of one solve, one for each scenario."""

    windows: tuple[Window, ...]
    weights: Floats
    risk: Risk

    @classmethod
    def of(
        cls,
        case: Case,
        ensemble: Ensemble,
        state: PlantState,
        plan: Plan | None = None,
        risk: Risk | None = None,
        reserve: Reserve | None = None,
    ) -> Self:
        windows = tuple(Window(case, conditions, state, plan, reserve=reserve) for conditions in ensemble.members)
        if len(windows) > 1:
            sold, bought = np.max([np.broadcast_arrays(*each.position_bounds) for each in windows], axis=0)
            base_power, price_level = max(w.base_power for w in windows), max(w.price_level for w in windows)
            windows = tuple(replace(each, common=_Common(base_power, price_level, (sold, bought))) for each in windows)
        return cls(windows, ensemble.weights, risk or Risk())

    @property
    def first(self) -> Window:
        return self.windows[0]


def _is_price(key: str) -> bool:
    return key.endswith("_price") or key == "energy_cost"
