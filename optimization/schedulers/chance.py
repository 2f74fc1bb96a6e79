"""Schedulers that plan on the median and hold a reserve: a fixed one, or one that meets a chance constraint."""

from dataclasses import replace
from typing import Annotated, Literal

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

_USUAL_LOAD_SHARE = 0.1


class HoldingSettings(SchedulerSettings):
    #: For how long a store must be able to keep up its part of the reserve.
    endurance: Duration = 4 * HOUR


class ReserveSettings(HoldingSettings):
    """The reserve is the sum of the three."""

    name: Literal["reserve"] = "reserve"
    reserve: NonNegative | None = None
    load_share: NonNegative | None = None
    renewable_share: Share | None = None


class ConfidenceSettings(HoldingSettings, Draws):
    confidence: Annotated[Share, Field(ge=0.5, lt=1)] = 0.95
    #: "normal" takes the net load's error as normal, with the paths' standard deviation.
    form: Form = "quantile"


class ChanceSettings(ConfidenceSettings):
    name: Literal["chance"] = "chance"


class HoldingScheduler(Scheduler):
    _settings: HoldingSettings

    def __init__(self, case: Case, settings: HoldingSettings, solver: SolverSettings) -> None:
        super().__init__(case, settings, solver)
        self._bearing = Bearing.of(case)

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        reserve = self._reserve(information)
        tree = Tree.of(self._case, Ensemble.certain(information.expected), state, reserve=reserve)
        schedule = self._schedule(tree, solution := self._solve(tree), strict=strict)
        power = reserve.power if reserve else np.zeros(len(information.expected))
        figures = {"mean_reserve": float(power.mean()), "largest_reserve": float(power.max())}
        return replace(schedule, assurance=Assurance(solution.warning is None, figures, reserve=power))

    def _reserve(self, information: InformationSet) -> Reserve | None:
        power, steps = self._needed(information), -(-self._settings.endurance // self._case.step)
        return Reserve(power, max(steps, 1)) if power is not None and power.any() else None

    def _needed(self, information: InformationSet) -> Floats | None:
        raise NotImplementedError


class ReserveScheduler(HoldingScheduler):
    _settings: ReserveSettings

    def _needed(self, information: InformationSet) -> Floats:
        own, values = self._settings, information.expected.values

        def total(kind: type[Device]) -> Floats:
            powers = [
                values[name]["power"]
                for name, device in self._case.devices.items()
                if isinstance(device, kind) and not device.own_suffix
            ]
            return sum((np.maximum(power, 0) for power in powers), np.zeros(len(information.expected)))

        if own.reserve is own.load_share is own.renewable_share is None:
            return _USUAL_LOAD_SHARE * total(Load)
        return (own.reserve or 0) + (own.load_share or 0) * total(Load) + (own.renewable_share or 0) * total(Renewable)


class ChanceScheduler(HoldingScheduler):
    _settings: ChanceSettings

    def _needed(self, information: InformationSet) -> Floats | None:
        own = self._settings
        spread = information.spread(own)
        return None if spread is None else spread.margin(self._bearing.pressure, own.confidence, own.form)
