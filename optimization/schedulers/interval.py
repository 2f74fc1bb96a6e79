"""Interval scheduling with a chance constraint: one commitment that serves both a best and a worst case.

After Zhang, Li, Li, Lv and Wang, "Day-ahead optimal scheduling of integrated energy systems considering photovoltaic
and demand response uncertainties".
"""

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

#: The weights of the best case, the worst case and the forecast. The last is there only so that it can be served too.
_WEIGHTS = np.array([0.4995, 0.4995, 0.001])


class IntervalSettings(ConfidenceSettings):
    """The settings of `controller=interval`. `confidence` and `form` apply to the columns that are not intervals."""

    name: Literal["interval"] = "interval"
    #: The columns, or devices, that are intervals. By default the loads, and all uncertain columns but renewables.
    intervals: Names | None = None
    #: Each interval is the forecast, plus or minus this share of it.
    width: Share | None = None
    #: Without a `width`, each interval holds this share of its column's paths.
    coverage: Annotated[Share, Field(lt=1)] = 0.8


class IntervalScheduler(HoldingScheduler):
    """Chooses the commitment and market position with the lowest mean cost of a best and a worst case.

    The interval columns are at their favourable end in one case, and at their adverse end in the other. In both, the
    other columns are at the `confidence` quantile of their net load, in each carrier. Intraday it plans on the
    median, and holds the worst case's additional net loads as reserves.
    """

    _settings: IntervalSettings

    def __init__(self, case: Case, settings: IntervalSettings, solver: SolverSettings) -> None:
        super().__init__(case, settings, solver)
        if settings.intervals is not None:
            self._is_interval = columns_named(case, settings.intervals, "controller.intervals")
        else:
            kinds = zip(case.columns, self._bearing.kinds, strict=True)
            chosen = [kind == "load" or (kind != "renewable" and column not in case.known) for column, kind in kinds]
            self._is_interval = np.array(chosen, dtype=bool)

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        """Return the forecast's schedule under that commitment. Its `assurance` has the schedules of the two cases."""
        expected = information.expected
        spread = information.spread(self._settings)
        deterministic = self._plan(Tree.of(self._case, Ensemble.certain(expected), state), strict=strict)
        # Without uncertainty, every case is the forecast.
        schedule = joint = best = worst = deterministic
        if spread is not None and np.any(errors := self._case_errors(spread)):
            days = (*(spread.conditions(spread.median + error) for error in errors), expected)
            joint = self._plan(Tree.of(self._case, Ensemble(days, _WEIGHTS), state), strict=False)
            best, worst, schedule = (self._on(day, state, self._first_stage(joint, day)) for day in days)
            if worst.cost < best.cost:  # at negative prices, more load earns
                best, worst = worst, best
        violations = worst.violations + best.violations
        mean_cost = (best.cost + worst.cost) / 2
        figures = {
            "best_case_cost": best.cost,
            "worst_case_cost": worst.cost,
            "deterministic_cost": deterministic.cost,
            "index": (mean_cost - deterministic.cost) / abs(deterministic.cost) if deterministic.cost else None,
        }
        warnings = [f"no commitment serves both cases: {violations[0].description}"] if violations else []
        return replace(
            schedule,
            status=joint.status,
            gap=joint.gap,
            warnings=(*schedule.warnings, *warnings),
            assurance=Assurance(holds=not violations, figures=figures, cases={"best_case": best, "worst_case": worst}),
        )

    def _interval_ends(self, spread: Spread) -> Floats:
        """Return the favourable and the adverse ends of the intervals less the median, of shape (2, columns, steps).

        They are in the columns' units, and 0 for a column that is not an interval.
        """
        settings = self._settings
        adverse = self._bearing.adverse[:, None]
        if settings.width is None:
            levels = (1 - settings.coverage) / 2, (1 + settings.coverage) / 2
            low, high = (weighted_quantile(adverse * spread.errors, spread.weights, level) for level in levels)
            ends = np.array([low.clip(max=0), high.clip(min=0)]) * (settings.coverage > 0)
        else:
            ends = np.multiply.outer([-settings.width, settings.width], np.abs(spread.median))
        return ends * adverse * self._is_interval[:, None]

    def _case_errors(self, spread: Spread) -> Floats:
        """Return the best and the worst case less the median, of shape (2, columns, steps)."""
        pressures, settings = self._bearing.pressures * ~self._is_interval, self._settings
        return self._interval_ends(spread) + spread.errors_at(pressures, settings.confidence, settings.form)

    def _required_headroom(self, information: InformationSet) -> Floats | None:
        settings = self._settings
        if (spread := information.spread(settings)) is None:
            return None
        pressures = self._bearing.pressures
        _, adverse_ends = self._interval_ends(spread)
        margins = spread.margins(pressures * ~self._is_interval, settings.confidence, settings.form)
        return np.maximum(pressures @ adverse_ends + margins, 0)
