"""The numbers behind one solve: the coming steps, the plant's state, and the scales that suit them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import time_text
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions, Ensemble
from gridcore.cases.prices import ClosingPrices
from gridcore.control.interface import Plan
from gridcore.devices import (
    Converter,
    Coupler,
    Generator,
    GeneratorState,
    Grid,
    Inverter,
    Pipe,
    PowerBounds,
    SourceOrSink,
    Tariff,
    Unit,
)
from gridcore.devices.base import GRID
from gridcore.devices.state import PlantState
from gridcore.errors import CaseError
from gridcore.networks.switching import Opened
from gridcore.simulation.devices.base import DeviceModel
from gridcore.simulation.devices.generator import GeneratorModel
from optimization.formulation.blocks import Blocks
from optimization.formulation.price_level import PriceScale, price_scale
from optimization.formulation.priority_list import achievable, priority_list
from optimization.formulation.sizes import Investment

T = TypeVar("T")
#: The sides of `PowerBounds`.
DRAW, FEED = 0, 1

#: What values the charge, the unfinished jobs and the units' power at a window's end: nothing; the day-ahead plan
#: that goes on after it; the window's own prices; or the closing bill of a backtest.
Valuation = Literal["nothing", "plan", "prices", "bill"]


class TerminalValue(NamedTuple):
    """How a window values what is left at its end."""

    by: Valuation = "nothing"
    #: Whether stores must be back at their `start_soc` each midnight. A stated `end_soc` holds either way.
    daily_cycle: bool = True
    #: For the closing bill: the prices of missing charge, and of the energy that jobs have left for later.
    closing_prices: ClosingPrices = ClosingPrices({}, 0.0)


class Risk(NamedTuple):
    """The share of the objective that is the CVaR at `level`. The rest is the expected cost."""

    weight: float = 0.0
    level: float = 0.9

    @property
    def mean_weight(self) -> float:
        # Without any weight on the mean, the scenarios outside the tail could waste power at no cost.
        return max(1 - self.weight, 1e-3)


class Reserve(NamedTuple):
    """Spare power that a schedule must hold."""

    #: How much more electric demand the plant must be able to serve in each step.
    power: Floats
    #: For how many steps on end a store must be able to keep up its part.
    endurance: int
    #: The same power for other carriers, by the number of their balance. If it is None, they are left out altogether,
    #: and a converter's part counts whether or not its input is there.
    others: Mapping[int, Floats] | None = None

    @property
    def by_balance(self) -> dict[int, Floats]:
        """The powers that are asked for, by the number of their balance."""
        return ({0: self.power} if self.power.any() else {}) | dict(self.others or {})


class _Scales(NamedTuple):
    """What the scenarios of one solve must agree on."""

    base_power: float
    prices: PriceScale
    #: None where the grid has no day-ahead position apart from its flow.
    position_bounds: PowerBounds | None
    #: For each of the case's `response_groups`, the least that its loads draw in any scenario.
    least_drawn: Floats

    @classmethod
    def of(cls, windows: Sequence["Window"]) -> Self:
        grid, position_bounds = windows[0].case.grid, None
        if grid and grid[1].imbalance:
            sold, bought = np.max([np.broadcast_arrays(*window.position_bounds) for window in windows], axis=0)
            position_bounds = sold, bought
        base_power = max(window.base_power for window in windows)
        prices = PriceScale(*map(max, zip(*(window.price_scale for window in windows), strict=True)))
        return cls(base_power, prices, position_bounds, np.min([window.least_drawn for window in windows], axis=0))


@dataclass(frozen=True, eq=False)
class Window:
    """One scenario of the steps that a solve covers. Powers and prices are in the case's units.

    Its scales come from the window alone, so that no later reading can sway a solver's choice among equals.
    """

    case: Case
    #: With `blocks`, each of its steps is a block.
    conditions: Conditions
    #: At the window's start.
    state: PlantState
    #: The day-ahead plan from the window's first step on. It may end before the window, or after it.
    plan: Plan | None = None
    #: For how many of the case's steps the plan's commitment, timetables, taps, prices and market position are given.
    given_steps: int = 0
    #: Whether the first step's set-points are the same in all scenarios, since they precede its readings.
    shares_first_step: bool = False
    terminal: TerminalValue = field(default_factory=TerminalValue)
    #: Units and appliances are committed anew, although the plan's other decisions are given.
    recommits: bool = False
    #: A day ahead, whether a priority list commits the units.
    by_priority: bool = False
    reserve: Reserve | None = None
    #: A day ahead, the open branches in each step. By default, the switches stay as they are.
    topology: tuple[Opened, ...] | None = None
    #: The sizes that the solve chooses. `case` has these devices at their largest.
    investments: tuple[Investment, ...] = ()
    #: Where far steps are coarser, how they are joined, and the conditions before that.
    blocks: Blocks | None = None
    step_conditions: Conditions | None = None
    #: By calendar month, as 202011, and by year: how many windows like this one it has room for. By default, one.
    period_uses: Mapping[int, float] = field(default_factory=dict)
    #: The grid's import in each step, around which what is not convex in its tariff is taken as linear.
    expected_import: Floats | None = None
    #: On a mesh, the apparent power that each branch keeps free for forecast error.
    line_margins: Floats | None = None
    #: By vehicle, whether its charger runs in the first step, where that has been decided.
    chargers_on: Mapping[str, bool] = field(default_factory=dict)
    #: Those of all scenarios, if there are several.
    scales: _Scales | None = None
    #: What is the same in all scenarios, and so is worked out once.
    _memo: dict[str, Any] = field(default_factory=dict)

    def __getitem__(self, device: str) -> Mapping[str, Floats]:
        """Return a device's signals and timetable, each of shape (steps,)."""
        return self.conditions.values[device]

    def with_scales(self, scales: _Scales) -> Self:
        """Return this window in the scales of all scenarios."""
        scaled = replace(self, scales=scales)
        scaled.__dict__.update(_stated_bounds=self._stated_bounds, demand=self.demand)  # no scale changes these
        return scaled

    @cached_property
    def steps(self) -> int:
        return len(self.conditions)

    @cached_property
    def hours(self) -> Floats | float:
        """The length of each step."""
        return self.case.step_h * self.blocks.lengths if self.blocks else self.case.step_h

    def once(self, key: str, work: Callable[[], T]) -> T:
        """Return what `work` gives, which must be the same in all scenarios. Only the first does the work."""
        if key not in self._memo:
            self._memo[key] = work()
        return self._memo[key]

    def time(self, step: int) -> str:
        """Return a step's start, for a message."""
        return time_text(self.conditions.times[step])

    @cached_property
    def is_given(self) -> Bools:
        """For each step, whether the plan binds it."""
        return (self.blocks.first_steps if self.blocks else np.arange(self.steps)) < self.given_steps

    def planned(self, column: str, later: float = 0.0) -> Floats:
        """Return a column of the plan for each step, and `later` after the plan's end."""
        assert self.plan is not None
        return self._on_steps(self.plan.columns[column], later)

    def followed(
        self, kind: type[DeviceModel[Any]], column: str, later: float | None = None, *, joined: bool = True
    ) -> Floats:
        """Return a column of a device that follows the plan as far as its real state allows.

        After the given steps it is `later`, or else stays as it is. A block has the mean of its steps if they can
        be `joined`, and else the first one's value.
        """
        assert self.plan is not None
        # Only a device with signals, its own or the loads', can behave differently from one scenario to the next.
        has_signals = any(device.signals for device in self.case.devices_of(kind.kind).values())
        followed = self._followed if has_signals or kind.depends_on_loads else self._memo
        if column not in followed:
            given = (self.step_conditions or self.conditions)[: self.given_steps]
            followed.update(kind(self.case).follow(self.state, given, self.plan.columns))
        values = followed[column]
        if self.blocks and not joined:
            return values[np.minimum(self.blocks.first_steps, len(values) - 1)]
        return self._on_steps(values, values[-1] if later is None else later)

    @cached_property
    def _followed(self) -> dict[str, Floats]:
        return {}

    def _on_steps(self, values: Floats, later: float) -> Floats:
        """Return values for the case's steps as values for the window's."""
        length = len(self.step_conditions or self.conditions)
        values = values[:length] if len(values) >= length else np.append(values, np.full(length - len(values), later))
        return self.blocks.mean(values) if self.blocks else values

    @property
    def ends_the_plan(self) -> bool:
        """Whether nothing is planned after the window."""
        return self.plan is None or len(self.plan) <= self.steps

    def widest_response(self, name: str) -> Floats:
        """Return the largest share by which a tariff can change its loads in each step."""
        tariff, values = self.case.devices_of(Tariff)[name], self[name]
        if (base := values["base_price"]).min() <= 0:
            raise CaseError(
                f'the base_price of "{name}" must be above 0, and is not at {self.time(int(base.argmin()))}'
            )
        if self.given_steps:
            return np.abs(self.planned(Quantity.RESPONSE.of(name)))
        return np.abs(self.response_matrix(name)) @ tariff.widest_change(values)

    @cached_property
    def least_drawn(self) -> Floats:
        """Of shape (the case's `response_groups`, steps): what their loads surely draw, whatever a tariff's prices."""
        if self.scales:
            return self.scales.least_drawn
        drawn = np.zeros((len(self.case.response_groups), self.steps))
        for row, group in zip(drawn, self.case.response_groups, strict=True):
            for load in group.loads:
                tariff = self.case.tariff_of.get(load)
                kept = np.maximum(1 - self.widest_response(tariff), 0) if tariff else 1
                row += kept * np.maximum(self[load]["power"], 0)
        return drawn

    def response_matrix(self, name: str) -> Floats:
        """Return how each step's demand follows each step's price under a tariff. Only prices of its day count."""
        day: Any = np.cumsum(self.conditions.day_ends) - self.conditions.day_ends
        matrix = self.case.devices_of(Tariff)[name].response_matrix(self[name], self.case.step_h)
        return np.where(day[:, None] == day, matrix, 0.0)

    @property
    def commitment(self) -> dict[str, Floats]:
        """By unit, 1 in the steps in which it runs, unless the solve decides that."""
        return self.once("commitment", self._commit)

    def _commit(self) -> dict[str, Floats]:
        units, length = GeneratorModel(self.case), len(self.step_conditions or self.conditions)
        if self.plan is not None and self.given_steps:
            planned = np.array([self.plan.columns[Quantity.ON.of(name)][:length] for name in units.names])
            wanted = planned.T[: self.given_steps] > 0.5
        elif self.by_priority:
            wanted = priority_list(self.case, units, self.conditions, self.state)
        else:
            wanted = np.ones((length, len(units.names)), dtype=bool)
        on = achievable(units, self.state, wanted).T.astype(float)
        return {name: self._on_steps(row, 1.0) for name, row in zip(units.names, on, strict=True)}

    @cached_property
    def price_scale(self) -> PriceScale:
        return self.scales.prices if self.scales else price_scale(self.case, self.conditions.values, self.demand)

    @cached_property
    def price_level(self) -> float:
        """The price that the objective is measured in."""
        return self.price_scale.level

    @property
    def energy_worth(self) -> float:
        """What the energy of the electric loads and renewables would cost at the grid's mean buy price."""
        if self.case.grid is None:
            return 0.0
        series = [name for name, device in self.case.devices.items() if device.load_sign and device.is_electric]
        energy = sum(np.sum(np.abs(self[name]["power"]) * self.hours) for name in series)
        return float(energy * np.abs(self[self.case.grid[0]]["buy_price"]).mean())

    @cached_property
    def base_power(self) -> float:
        """The power of ten that variables are measured in."""
        if self.scales:
            return self.scales.base_power
        # The limits of grids and generators are often far above anything that happens.
        oversized = {name for kind in (Grid, Unit, SourceOrSink, Inverter) for name in self.case.devices_of(kind)}
        sizes = [
            max(side.max() if isinstance(side, np.ndarray) else side for side in bounds)
            for name, bounds in self._stated_bounds.items()
            if name not in oversized
        ]
        size = sum(sizes) / math.sqrt(len(sizes) or 1)
        return 10.0 ** round(math.log10(size)) if size > 1e-6 else 1.0

    @cached_property
    def _stated_bounds(self) -> dict[str, PowerBounds]:
        step_h = self.case.step_h
        bounds = {name: device.power_bounds(self[name], step_h) for name, device in self.case.devices.items()}
        responses = {tariff: self.widest_response(tariff) for tariff in set(self.case.tariff_of.values())}
        for load, tariff in self.case.tariff_of.items():
            bounds[load] = bounds[load][DRAW] * (1 + responses[tariff]), bounds[load][FEED]
        return bounds

    def _electric(self, bounds: Mapping[str, PowerBounds]) -> Mapping[str, PowerBounds]:
        """Return the devices' bounds at the bus, given those in their own carriers."""
        if not self.case.balances.carriers:
            return bounds
        found = {name: bounds[name] if device.is_electric else (0.0, 0.0) for name, device in self.case.devices.items()}
        for name, coupler in self.case.devices_of(Coupler).items():
            if GRID in coupler.ports:
                flow = coupler.port_bounds(bounds[name][FEED], self[name])[GRID]
                found[name] = np.maximum(-flow, 0.0), np.maximum(flow, 0.0)
        return found

    def _total(self, bounds: Mapping[str, PowerBounds], side: int) -> Floats:
        grid = self.case.grid[0] if self.case.grid else None
        return np.zeros(self.steps) + sum(sides[side] for name, sides in bounds.items() if name != grid)

    @cached_property
    def demand(self) -> Floats:
        """The most electricity that the devices, the grid aside, can draw in each step."""
        return self._total(self._electric(self._stated_bounds), DRAW)

    @cached_property
    def most_import(self) -> Floats:
        """The most that it can be useful to import in each step."""
        # A network also has losses to cover.
        demand = self.demand * (2 if self.case.network else 1) + 1e-3 * self.base_power
        return demand + (self.reserve.power if self.reserve else 0)

    @cached_property
    def supply(self) -> Floats:
        """The most electricity that the devices, the grid aside, can usefully feed in each step."""
        return self._total(self._electric(self._useful_bounds), FEED) + 1e-3 * self.base_power

    @cached_property
    def _useful_bounds(self) -> dict[str, PowerBounds]:
        bounds, grid = dict(self._stated_bounds), self.case.grid[0] if self.case.grid else None
        export_limit, demand = 0.0 if grid is None else bounds[grid][DRAW], self.most_import
        for name, unit in self.case.devices_of(Generator).items():
            useful = np.max(demand + export_limit)
            if math.isinf(min(useful, unit.max_power)):
                self._refuse_endless_profit(name, unit, str(grid))
                useful = demand.max()
            bounds[name] = (
                0.0,
                min(unit.max_power, max(useful, unit.min_power, GeneratorState.of(self.state, name).power)),
            )
        if self.case.balances.carriers:
            for name in (*self.case.devices_of(SourceOrSink), *self.case.devices_of(Pipe)):
                bounds[name] = np.minimum(bounds[name][DRAW], self._ample), np.minimum(bounds[name][FEED], self._ample)
        return bounds

    @cached_property
    def _ample(self) -> float:
        """More of another carrier than the devices can make or take, with room for the pipes' losses."""
        total, converters, pipes = self.base_power, self.case.devices_of(Converter), self.case.devices_of(Pipe)
        for name, device in self.case.devices.items():
            if converter := converters.get(name):
                total += np.max(sum(map(abs, converter.port_bounds(converter.max_power, self[name]).values())))
            elif not device.is_electric and name not in pipes:
                sizes = np.concatenate([np.ravel(side) for side in self._stated_bounds[name]])
                total += sizes[np.isfinite(sizes)].max(initial=0)
        if self.reserve:
            total += sum(power.max() for power in (self.reserve.others or {}).values())
        return 4 * total

    @cached_property
    def power_bounds(self) -> dict[str, PowerBounds]:
        """The most that each device can usefully draw and feed. Unlike stated limits, they are finite and tight."""
        bounds = dict(self._useful_bounds)
        if self.case.grid:
            most_export, most_import = bounds[self.case.grid[0]]
            bounds[self.case.grid[0]] = np.minimum(most_export, self.supply), np.minimum(most_import, self.most_import)
        return bounds

    @cached_property
    def electric_bounds(self) -> Mapping[str, PowerBounds]:
        """The most electricity that each device can usefully draw and feed."""
        return self._electric(self.power_bounds)

    @property
    def position_bounds(self) -> PowerBounds:
        """The most that it can be useful to sell and to buy a day ahead."""
        if self.scales and self.scales.position_bounds:
            return self.scales.position_bounds
        return self.power_bounds[self.case.grid[0]] if self.case.grid else (0.0, 0.0)

    def _refuse_endless_profit(self, name: str, unit: Generator, grid: str) -> None:
        cost = self[name]["energy_cost"] - unit.heat_ratio * self[name].get("heat_price", 0)
        if (profitable := self[grid]["sell_price"] > cost).any():
            raise CaseError(
                f'"{name}" could export without limit at a profit at {self.time(int(profitable.argmax()))}; '
                f"give it a max_power, or set {grid}.max_export"
            )


@dataclass(frozen=True, eq=False)
class Tree:
    """The windows of one solve, one for each scenario, with weights that add up to 1."""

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
        blocks: Blocks | None = None,
        **fields: Any,
    ) -> Self:
        """Return a window for each scenario, with these further `fields`.

        Unless they say otherwise, a plan binds all its steps and values the window's end, and the first step is shared.
        """
        if plan is not None:
            fields = {"given_steps": len(plan), "shares_first_step": True, "terminal": TerminalValue("plan")} | fields
        fields |= {"blocks": blocks, "_memo": {}}
        joined = blocks.joined(ensemble.members) if blocks else ensemble.members
        windows = tuple(
            Window(case, conditions, state, plan, step_conditions=member if blocks else None, **fields)
            for conditions, member in zip(joined, ensemble.members, strict=True)
        )
        if len(windows) > 1:
            scales = _Scales.of(windows)
            windows = tuple(window.with_scales(scales) for window in windows)
        return cls(windows, ensemble.weights, risk or Risk())

    @property
    def first(self) -> Window:
        return self.windows[0]
