"""Two-stage robust scheduling: the day-ahead decisions whose worst day in an uncertainty set is the cheapest.

It is solved by column-and-constraint generation, after Zeng and Zhao (2013), doi:10.1016/j.orl.2013.05.003.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from gridcore.base.clock import time_text
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions, Ensemble
from gridcore.control.interface import InformationSet, Plan
from gridcore.devices.state import PlantState
from gridcore.simulation.schedule import Assurance, Schedule
from gridcore.uncertainty.scenarios import Draws, PathCount
from gridcore.uncertainty.spread import Bearing
from optimization.formulation.window import Risk, Tree
from optimization.robust.ccg import Recourse, Search, minimise_worst
from optimization.robust.uncertainty_set import ErrorSet, SetSettings, choose_axes, fit_error_set
from optimization.schedulers.deterministic import Scheduler, SchedulerSettings
from optimization.solvers.conic import UNKNOWN_GAP, Budget, SolverSettings

#: The share of the time limit that a master problem leaves for trying its answer on every day of the set.
_TIME_TO_TRY = 0.5


class RobustSettings(SchedulerSettings, SetSettings, Draws):
    """The settings of `controller=robust`. Those of the uncertainty set are in `SetSettings`."""

    name: Literal["robust"] = "robust"
    #: How many paths are drawn in place of past days, where a column has a stated distribution.
    count: PathCount = 100


@dataclass(eq=False)
class _Candidate:
    """The first-stage decisions of one master problem, and the schedules that they lead to."""

    plan: Plan
    #: By the index of a day in the set. Day 0 is the forecast, and has the master problem's schedule until it is tried.
    schedules: dict[int, Schedule]
    warnings: list[str] = field(default_factory=list)


class RobustScheduler(Scheduler):
    """Chooses the commitment, market position, taps and capacitor steps that have the cheapest worst day.

    The days are the vertices of an uncertainty set that is fitted to past forecast errors. All other decisions are
    recourse, which knows its day. Intraday it replans on the median, within what was fixed a day ahead.
    """

    _settings: RobustSettings

    def __init__(self, case: Case, settings: RobustSettings, solver: SolverSettings) -> None:
        super().__init__(case, settings, solver)
        is_uncertain = [column in case.uncertain or column in case.distributions for column in case.columns]
        choose_axes(case, settings, is_uncertain)  # raises now, before any solve, if the axes do not suit the case

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        """Return the forecast's schedule under the robust decisions. Its `assurance` has the worst case and bounds."""
        record = information.track_record(self._settings.history_days, self._settings)
        error_set = fit_error_set(self._case, record, self._settings) if record else None
        days, first = [information.expected], [0]
        if record and error_set:
            days = [record.conditions(values) for values in error_set.days]
            # The search begins with the forecast, which is day 0, and the day whose net load has the highest peak.
            heaviest = int((Bearing.of(self._case).pressure @ error_set.days).max(axis=1).argmax())
            if heaviest != 0:
                first.append(heaviest)
        search = self._search(days, first, state)
        schedule = search.decision.schedules[0]
        if strict and schedule.violations:
            super().plan(information, state, strict=True)  # raises if not even the forecast can be served
        warnings = [*schedule.warnings, *search.decision.warnings]
        if search.worst is None:
            warnings.append("the time limit came before the whole set was tried, so the worst case is not known")
        elif search.recourse.violation:
            violations = search.decision.schedules[search.worst].violations
            where = f" (at {time_text(violations[0].time)}, {violations[0].description})" if violations else ""
            warnings.append(
                f"no plan keeps every limit on every day of the set{where}; this one breaks them least. "
                "Lower controller.scale, or give a load a shed_cost"
            )
        elif search.timed_out:
            warnings.append("the solver reached its time limit; the worst case holds, and may not be the cheapest")
        return replace(
            schedule,
            status="time_limit" if search.timed_out else "optimal",
            gap=min(search.gap, UNKNOWN_GAP),
            warnings=tuple(dict.fromkeys(warnings)),
            assurance=self._assurance(search, error_set),
        )

    def _search(self, days: Sequence[Conditions], first: Sequence[int], state: PlantState) -> Search[_Candidate]:
        """Search the days for the best worst case. The first master problem has the days with the indices `first`."""
        case = self._case
        budget = Budget(self._solver.model_copy(update={"gap": self._solver.gap / 2}))
        cut_short = False

        def master(chosen: Sequence[int]) -> tuple[_Candidate, float]:
            """Return the best decisions for the chosen days, and a lower bound on the cost of the worst."""
            nonlocal cut_short
            count = len(chosen)
            # The CVaR of less than one scenario's weight is the worst cost.
            risk = Risk(weight=1.0, level=1 - 0.5 / count)
            ensemble = Ensemble(tuple(days[day] for day in chosen), np.full(count, 1 / count))
            tree = Tree.of(case, ensemble, state, risk=risk)
            with budget.keeping(_TIME_TO_TRY):
                solution = self._solve(tree, budget)
            cut_short = solution.status == "time_limit"
            expected = self._replay(tree.first, solution.columns[0], is_bid=count == 1)
            bound = solution.bound
            if any(solution.violations):
                bound = -math.inf
            elif count > 1:  # the objective also has a small weight on the mean cost
                bound = bound / (1 + risk.mean_weight)
            warnings = []
            if solution.tightened:
                warnings.append("the network's relaxation had to be tightened, so lower_bound is not proven")
            if solution.status == "heuristic":
                found = "switches" if case.switching else "mean prices of netting"
                warnings.append(f"the {found} were found by a search, so lower_bound is not proven")
            return _Candidate(self._first_stage(expected, days[0]), {0: expected}, warnings), bound

        def recourse(candidate: _Candidate, day: int) -> Recourse:
            """Solve one day under a candidate's decisions, and keep its schedule in the candidate."""
            tree = Tree.of(case, Ensemble.certain(days[day]), state, candidate.plan)
            solution = self._solve(tree, budget)
            schedule = self._schedule(tree, solution, strict=False)
            candidate.schedules[day] = schedule
            # Penalties for violations make up nearly all of an infeasible day's objective.
            violation = 1 + abs(solution.bound) if solution.violations[0] else 0.0
            return Recourse(
                violation, schedule.cost + solution.preferences + _imbalance_gain(case, schedule, days[day])
            )

        search = minimise_worst(len(days), first, master, recourse, self._solver.gap)
        return replace(search, timed_out=search.timed_out or (cut_short and search.gap > self._solver.gap))

    def _assurance(self, search: Search[_Candidate], error_set: ErrorSet | None) -> Assurance:
        """Return what the plan guarantees, with the figures for `summary.json` that docs/guarantees.md describes."""
        worst = search.worst
        lower = min(search.lower_bounds[-1], search.recourse.cost)
        holds = worst is not None and not search.recourse.violation
        figures = {
            "worst_case_cost": None if worst is None else search.decision.schedules[worst].cost,
            "lower_bound": lower if math.isfinite(lower) else None,
            "upper_bound": search.recourse.cost if holds else None,
            "iterations": len(search.lower_bounds),
        }
        cases = {} if worst is None else {"worst_case": search.decision.schedules[worst]}
        if error_set is None:
            return Assurance(holds, figures | {"coverage": None}, cases)
        described = {"name": self._settings.set, "scale": self._settings.scale, "days_tried": len(error_set.days)}
        worst_point = None
        if worst is not None:
            worst_point = dict(zip(error_set.axes, error_set.points[worst].T.tolist(), strict=True))
        set_figures = {
            "worst_case": worst_point,
            "set": described | {"axes": list(error_set.axes)} | error_set.figures,
            "coverage": error_set.coverage and error_set.coverage._asdict(),
        }
        samples = pd.DataFrame(error_set.samples, columns=list(error_set.axes))
        vertices = pd.DataFrame(error_set.vertices, columns=list(error_set.axes))
        return Assurance(holds, figures | set_figures, cases, samples=samples, vertices=vertices)


def _imbalance_gain(case: Case, schedule: Schedule, day: Conditions) -> float:
    """Return by how much a day's imbalance is billed below the prices at which the master problem counts it."""
    if case.grid is None or case.grid[1].imbalance is None:
        return 0.0
    name, grid = case.grid
    values, (short, long) = day.values[name], grid.marginal_prices(day.values[name])
    deviation = (schedule.table[name] - schedule.table[Quantity.POSITION.of(name)]).to_numpy()
    gains = np.where(deviation > 0, short - values["short_price"], long - values["long_price"])
    return float(deviation @ gains) * case.step_h
