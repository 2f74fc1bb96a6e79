"""Schedulers that plan on the median and hold a reserve: a fixed one, or one that meets a chance constraint."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from gridcore.base.arrays import Floats
from gridcore.base.clock import HOUR
from gridcore.base.settings import Duration, NonNegative, Share
from gridcore.cases.case import Case
from gridcore.cases.conditions import Ensemble
from gridcore.control.interface import InformationSet
from gridcore.devices import Device, Load, Renewable
from gridcore.devices.state import PlantState
from gridcore.simulation.schedule import Assurance, Schedule
from gridcore.uncertainty.scenarios import Draws
from gridcore.uncertainty.spread import Bearing, Form
from optimization.formulation.window import Reserve, Tree
from optimization.schedulers.deterministic import Scheduler, SchedulerSettings
from optimization.solvers.conic import SolverSettings

#: The reserve as a share of the forecast load, if no setting gives one.
_DEFAULT_LOAD_SHARE = 0.1


class HoldingSettings(SchedulerSettings):
    """The settings that all schedulers which hold a reserve share."""

    #: For how long a store must be able to keep up its part of the reserve.
    endurance: Duration = 4 * HOUR


class ReserveSettings(HoldingSettings):
    """The settings of `controller=reserve`. The reserve is the sum of three parts, or 10 % of the load without any."""

    name: Literal["reserve"] = "reserve"
    #: A constant power, in the case's unit.
    reserve: NonNegative | None = None
    #: A share of the forecast electric load.
    load_share: NonNegative | None = None
    #: A share of the forecast electric power of the renewables.
    renewable_share: Share | None = None


class ConfidenceSettings(HoldingSettings, Draws):
    """The settings of a chance constraint on the net load, and of the paths that it is estimated from."""

    #: The probability that the reserve covers the net load's error. It holds for each step, not for the whole day.
    confidence: Annotated[Share, Field(ge=0.5, lt=1)] = 0.95
    #: "quantile" reads the reserve off the paths. "normal" takes the error as normal, with their standard deviation.
    form: Form = "quantile"


class ChanceSettings(ConfidenceSettings):
    """The settings of `controller=chance`."""

    name: Literal["chance"] = "chance"


class HoldingScheduler(Scheduler):
    """The base of schedulers that plan on the median and keep headroom in every step, a day ahead and intraday.

    Headroom is how much more demand the plant could serve without shedding any. A subclass says how much is required.
    """

    _settings: HoldingSettings

    def __init__(self, case: Case, settings: HoldingSettings, solver: SolverSettings) -> None:
        super().__init__(case, settings, solver)
        self._bearing = Bearing.of(case)

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        """Return the day-ahead schedule. Its `assurance` has the required reserve, and whether it is held."""
        reserve = self.reserve(information)
        tree = Tree.of(self._case, Ensemble.certain(information.expected), state, reserve=reserve)
        solution = self._solve(tree)
        schedule = self._schedule(tree, solution, strict=strict)
        power = reserve.power if reserve else np.zeros(len(information.expected))
        figures: dict[str, Any] = {"mean_reserve": float(power.mean()), "largest_reserve": float(power.max())}
        asked = reserve.by_balance if reserve else {}
        others = {self._case.balances.label(number): row for number, row in asked.items() if number}
        if others:
            figures["largest_reserves"] = {label: float(row.max()) for label, row in others.items()}
        assurance = Assurance(solution.warning is None, figures, reserve=power, other_reserves=others)
        return replace(schedule, assurance=assurance)

    def reserve(self, information: InformationSet) -> Reserve | None:
        powers = self._required_headroom(information)
        if powers is None or not powers.any():
            return None
        endurance_steps = -(-self._settings.endurance // self._case.step)  # rounded up
        others = {number: row for number, row in enumerate(powers) if number and row.any()}
        return Reserve(powers[0], max(endurance_steps, 1), others if len(powers) > 1 else None)

    def _required_headroom(self, information: InformationSet) -> Floats | None:
        """Return the reserve as a power, or None if none is needed.

        Its shape is (the case's balances, steps), or (1, steps) for a rule that knows only electricity.
        """
        raise NotImplementedError


class ReserveScheduler(HoldingScheduler):
    """Holds a reserve by a fixed rule: a constant power, plus shares of the forecast load and renewables."""

    _settings: ReserveSettings

    def _required_headroom(self, information: InformationSet) -> Floats:
        settings = self._settings
        values = information.expected.values

        def total(kind: type[Device]) -> Floats:
            devices = self._case.devices_of(kind)
            powers = [values[name]["power"] for name, device in devices.items() if device.is_electric]
            return sum((np.maximum(power, 0) for power in powers), np.zeros(len(information.expected)))

        if settings.reserve is None and settings.load_share is None and settings.renewable_share is None:
            return _DEFAULT_LOAD_SHARE * total(Load)[None]
        for_load = (settings.load_share or 0) * total(Load)
        for_renewables = (settings.renewable_share or 0) * total(Renewable)
        return ((settings.reserve or 0) + for_load + for_renewables)[None]


class ChanceScheduler(HoldingScheduler):
    """Holds the reserve that covers each carrier's forecast error in each step with the probability `confidence`."""

    _settings: ChanceSettings

    def _required_headroom(self, information: InformationSet) -> Floats | None:
        settings = self._settings
        spread = information.spread(settings)
        return None if spread is None else spread.margins(self._bearing.pressures, settings.confidence, settings.form)
