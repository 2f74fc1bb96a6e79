"""The two-stage robust scheduler: commitment, steps and position with the cheapest worst day of a set."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from gridcore.base.clock import time_text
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

#: The share of the time that a master problem leaves for trying its answer on every day.
_TIME_TO_TRY = 0.5


class RobustSettings(SchedulerSettings, SetSettings, Draws):
    name: Literal["robust"] = "robust"
    #: Paths that stand in for past days, where a column has a stated distribution.
    count: PathCount = 100


@dataclass(eq=False)
class _Candidate:
    plan: Plan
    #: By the number of a day in the set. Until the forecast's is solved, the master problem's stands in.
    schedules: dict[int, Schedule]
    warnings: list[str] = field(default_factory=list)


class RobustScheduler(Scheduler):
    """Intraday it replans on the median, within what the day ahead fixed."""

    _settings: RobustSettings

    def __init__(self, case: Case, settings: RobustSettings, solver: SolverSettings) -> None:
        super().__init__(case, settings, solver)
        choose_axes(case, settings, [each in case.uncertain or each in case.distributions for each in case.columns])

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        record = information.track_record(self._settings.history_days, self._settings)
        found = fit_error_set(self._case, record, self._settings) if record else None
        days = [record.conditions(values) for values in found.days] if record and found else [information.expected]
        heaviest = int((Bearing.of(self._case).pressure @ found.days).max(axis=1).argmax()) if found else 0
        search = self._search(days, list(dict.fromkeys([0, heaviest])), state)
        schedule = search.decision.schedules[0]
        if strict and schedule.violations:
            super().plan(information, state, strict=True)  # raises if not even the forecast can be served
        warnings = [*schedule.warnings, *search.decision.warnings]
        if search.worst is None:
            warnings.append("the time limit came before the whole set was tried, so the worst case is not known")
        elif search.recourse.violation:
            broken = search.decision.schedules[search.worst].violations
            where = f" (at {time_text(broken[0].time)}, {broken[0].description})" if broken else ""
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
            assurance=self._assurance(search, found),
        )

    def _search(self, days: Sequence[Conditions], first: Sequence[int], state: PlantState) -> Search[_Candidate]:
        case, budget = self._case, Budget(self._solver.model_copy(update={"gap": self._solver.gap / 2}))
        cut_short = False

        def master(chosen: Sequence[int]) -> tuple[_Candidate, float]:
            nonlocal cut_short
            # The CVaR of less than one scenario's weight is the worst cost.
            count, risk = len(chosen), Risk(1.0, 1 - 0.5 / len(chosen))
            tree = Tree.of(
                case, Ensemble(tuple(days[each] for each in chosen), np.full(count, 1 / count)), state, risk=risk
            )
            with budget.keeping(_TIME_TO_TRY):
                solution = self._solve(tree, budget)
            cut_short = solution.status == "time_limit"
            expected = self._replay(tree.first, solution.columns[0], is_bid=count == 1)
            bound = -math.inf if any(solution.violations) else solution.bound / (1 + risk.mean_weight * (count > 1))
            warnings = [
                "the network's relaxation had to be tightened, so lower_bound is not proven"
            ] * solution.tightened
            warnings += ["the switches were found by a search, so lower_bound is not proven"] * (
                solution.status == "heuristic"
            )
            return _Candidate(self._first_stage(expected, days[0]), {0: expected}, warnings), bound

        def recourse(candidate: _Candidate, day: int) -> Recourse:
            tree = Tree.of(case, Ensemble.certain(days[day]), state, candidate.plan)
            solution = self._solve(tree, budget)
            candidate.schedules[day] = schedule = self._schedule(tree, solution, strict=False)
            # Fines make up nearly all of an infeasible day's objective.
            return Recourse(
                1 + abs(solution.bound) if solution.violations[0] else 0.0, schedule.cost + solution.preferences
            )

        search = minimise_worst(len(days), first, master, recourse, self._solver.gap)
        return replace(search, timed_out=search.timed_out or (cut_short and search.gap > self._solver.gap))

    def _assurance(self, search: Search[_Candidate], found: ErrorSet | None) -> Assurance:
        worst, lower = search.worst, min(search.lower_bounds[-1], search.recourse.cost)
        holds = worst is not None and not search.recourse.violation
        figures = {
            "worst_case_cost": None if worst is None else search.decision.schedules[worst].cost,
            "lower_bound": lower if math.isfinite(lower) else None,
            "upper_bound": search.recourse.cost if holds else None,
            "iterations": len(search.lower_bounds),
        }
        cases = {} if worst is None else {"worst_case": search.decision.schedules[worst]}
        if found is None:
            return Assurance(holds, figures | {"coverage": None}, cases)
        described = {"name": self._settings.set, "scale": self._settings.scale, "days_tried": len(found.days)}
        more = {
            "worst_case": None if worst is None else dict(zip(found.axes, found.points[worst].T.tolist(), strict=True)),
            "set": described | {"axes": list(found.axes)} | found.figures,
            "coverage": found.coverage and found.coverage._asdict(),
        }
        samples, vertices = (pd.DataFrame(each, columns=list(found.axes)) for each in (found.samples, found.vertices))
        return Assurance(holds, figures | more, cases, samples=samples, vertices=vertices)
