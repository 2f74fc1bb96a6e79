"""One commitment for a best and a worst case, after Zhang, Li, Li, Lv and Wang."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridcore.base.arrays import Floats
from gridcore.base.settings import Names, Share
from gridcore.cases.case import Case
from gridcore.cases.conditions import Ensemble
from gridcore.control.interface import InformationSet
from gridcore.devices.state import PlantState
from gridcore.simulation.schedule import Assurance, Schedule
from gridcore.uncertainty.scenarios import weighted_quantile
from gridcore.uncertainty.spread import Spread, columns_named
from optimization.formulation.window import Tree
from optimization.schedulers.chance import ConfidenceSettings, HoldingScheduler
from optimization.solvers.conic import SolverSettings

#: Of the best case, the worst case and the forecast, which is there only so that it can be served too.
_WEIGHTS = np.array([0.4995, 0.4995, 0.001])


class IntervalSettings(ConfidenceSettings):
    name: Literal["interval"] = "interval"
    #: The columns, or devices, that are intervals. By default all but the renewables, which are chance-constrained.
    intervals: Names | None = None
    #: Each interval is the forecast, plus or minus this share of it.
    width: Share | None = None
    #: Without a `width`, each interval holds this share of its column's paths.
    coverage: Annotated[Share, Field(lt=1)] = 0.8


class IntervalScheduler(HoldingScheduler):
    """Intraday it plans on the median, and holds the way to the worst case as a reserve."""

    _settings: IntervalSettings

    def __init__(self, case: Case, settings: IntervalSettings, solver: SolverSettings) -> None:
        super().__init__(case, settings, solver)
        if settings.intervals is not None:
            self._is_interval = columns_named(case, settings.intervals, "controller.intervals")
            return
        kinds = zip(case.columns, self._bearing.kinds, strict=True)
        meant = [kind == "load" or (kind != "renewable" and column not in case.known) for column, kind in kinds]
        self._is_interval = np.array(meant, dtype=bool)

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        expected, spread = information.expected, information.spread(self._settings)
        alone = self._plan(Tree.of(self._case, Ensemble.certain(expected), state), strict=strict)
        schedule = joint = best = worst = alone
        if spread is not None and np.any(errors := self._errors(spread)):
            days = (*(spread.conditions(spread.median + each) for each in errors), expected)
            joint = self._plan(Tree.of(self._case, Ensemble(days, _WEIGHTS), state), strict=False)
            best, worst, schedule = (self._on(day, state, self._first_stage(joint, day)) for day in days)
            best, worst = sorted((best, worst), key=lambda each: each.cost)  # at negative prices, more load earns
        broken = worst.violations + best.violations
        figures = {
            "best_case_cost": best.cost,
            "worst_case_cost": worst.cost,
            "deterministic_cost": alone.cost,
            "index": ((best.cost + worst.cost) / 2 - alone.cost) / abs(alone.cost) if alone.cost else None,
        }
        warnings = [f"no commitment serves both cases: {each.description}" for each in broken[:1]]
        return replace(
            schedule,
            status=joint.status,
            gap=joint.gap,
            warnings=(*schedule.warnings, *warnings),
            assurance=Assurance(not broken, figures, {"best_case": best, "worst_case": worst}),
        )

    def _ends(self, spread: Spread) -> Floats:
        """Return (best and worst, columns, steps): the intervals' ends, as errors."""
        own, adverse = self._settings, self._bearing.adverse[:, None]
        if own.width is None:
            levels = (1 - own.coverage) / 2, (1 + own.coverage) / 2
            low, high = (weighted_quantile(adverse * spread.errors, spread.weights, level) for level in levels)
            ends = np.array([low.clip(max=0), high.clip(min=0)]) * (own.coverage > 0)
        else:
            ends = np.multiply.outer([-own.width, own.width], np.abs(spread.median))
        return ends * adverse * self._is_interval[:, None]

    def _errors(self, spread: Spread) -> Floats:
        """Return the errors of the two cases. In both, the other columns are at their joint quantile."""
        pressure = self._bearing.pressure * ~self._is_interval
        margin = spread.margin(pressure, self._settings.confidence, self._settings.form)
        return self._ends(spread) + spread.errors_adding_up_to(pressure, margin)

    def _needed(self, information: InformationSet) -> Floats | None:
        if (spread := information.spread(own := self._settings)) is None:
            return None
        pressure = self._bearing.pressure
        return pressure @ self._ends(spread)[1] + spread.margin(pressure * ~self._is_interval, own.confidence, own.form)
