"""The two-stage scheduler: commitment and market position suit all scenarios, and the rest is recourse."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

from pydantic import Field

from gridcore.base.settings import Share
from gridcore.cases.case import Case
from gridcore.cases.conditions import Ensemble
from gridcore.control.interface import InformationSet
from gridcore.devices.state import PlantState
from gridcore.simulation.schedule import Schedule, mean_schedule
from gridcore.uncertainty.scenarios import PathCount, Sampling
from optimization.formulation.window import Risk, Tree
from optimization.schedulers.deterministic import Scheduler, SchedulerSettings
from optimization.solvers.conic import SolverSettings

_MOST_INTRADAY_PATHS = 200


class StochasticSettings(SchedulerSettings, Sampling):
    """The keys of the `stochastic` controller: how its scenarios are drawn, and how it weighs risk."""

    name: Literal["stochastic"] = "stochastic"
    match: bool = True
    #: Scenarios in each intraday solve. 1 replans on their mean.
    intraday_keep: PathCount = 5
    #: The day ahead minimises this share of the CVaR at `cvar_level`, and the rest of the expected cost.
    cvar_weight: Share = 0.0
    cvar_level: Annotated[Share, Field(lt=1)] = 0.9


@dataclass(frozen=True, eq=False)
class Appraisal:
    """Two schedules to compare a stochastic plan with.

    They give the expected value of perfect information (EVPI), and the value of the stochastic solution (VSS).
    """

    #: Each scenario planned as if it were certain.
    foresight: Schedule
    #: Commitment and position planned on the scenarios' mean, with the best recourse in each.
    mean_plan: Schedule


class StochasticScheduler(Scheduler):
    """A controller that plans on weighted scenarios, for the least blend of expected cost and CVaR.

    A day ahead, all scenarios share the commitment and the market position. Within the day, they share the first step.
    """

    _settings: StochasticSettings

    def __init__(self, case: Case, settings: StochasticSettings, solver: SolverSettings) -> None:
        super().__init__(case, settings, solver)
        self.risk = Risk(settings.cvar_weight, settings.cvar_level)
        count = max(min(settings.count, _MOST_INTRADAY_PATHS), settings.intraday_keep)
        self._intraday = settings.model_copy(update={"count": count, "keep": settings.intraday_keep})

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        ensemble = information.scenarios(self._settings)
        schedule = self._plan(Tree.of(self._case, ensemble, state, risk=self.risk), strict=strict)
        if not (self.risk.weight and schedule.branches):
            return schedule
        # Outside the tail, cost weighs so little that the recourse there is found only roughly.
        exact = self._with_recourse(schedule, ensemble, state)
        return replace(
            exact,
            status=schedule.status,
            gap=schedule.gap,
            piecewise_error=schedule.piecewise_error,
            warnings=schedule.warnings,
        )

    def appraise(self, information: InformationSet, state: PlantState) -> Appraisal:
        """Plan the same scenarios with perfect foresight, and on their mean."""
        ensemble = information.scenarios(self._settings)
        foresight = mean_schedule([self._on(scenario, state) for scenario in ensemble.members], ensemble.weights)
        return Appraisal(foresight, self._with_recourse(self._on(ensemble.mean(), state), ensemble, state))

    def _ahead(self, information: InformationSet) -> Ensemble:
        return information.scenarios(self._intraday)

    def _with_recourse(self, schedule: Schedule, ensemble: Ensemble, state: PlantState) -> Schedule:
        """Return a schedule's commitment and position with the cheapest recourse in each scenario."""
        plan = self._first_stage(schedule, ensemble.members[0])
        return mean_schedule([self._on(scenario, state, plan) for scenario in ensemble.members], ensemble.weights)
