"""What a plan on scenarios may cost, and what planning on them was worth."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.simulation.schedule import Schedule
from gridcore.uncertainty.scenarios import cvar
from optimization.formulation.window import Risk
from optimization.schedulers.stochastic import Appraisal


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A stochastic schedule beside a plan on the scenarios' mean, and beside perfect foresight.

    All three are priced by the simulator on the same scenarios, in the case's currency.
    """

    schedule: Schedule
    appraisal: Appraisal
    risk: Risk

    @property
    def weights(self) -> Floats:
        """The scenarios' probabilities, of shape (scenarios,)."""
        return np.array([weight for weight, _ in self.schedule.branches])

    @property
    def plans(self) -> dict[str, Schedule]:
        return {
            "stochastic": self.schedule,
            "mean_plan": self.appraisal.mean_plan,
            "foresight": self.appraisal.foresight,
        }

    def costs(self, plan: str) -> Floats:
        """Return the cost of one of `plans` in each scenario."""
        return np.array([branch.cost for _, branch in self.plans[plan].branches])

    @property
    def summary(self) -> dict[str, Any]:
        """The entries of `summary.json` about risk and the value of planning on scenarios."""
        cost, mean_plan, foresight = (plan.cost for plan in self.plans.values())
        return {
            "cvar": cvar(self.costs("stochastic"), self.weights, self.risk.level),
            "cvar_level": self.risk.level,
            "mean_plan_cost": mean_plan,
            "foresight_cost": foresight,
            "value_of_stochastic_solution": mean_plan - cost,
            "value_of_perfect_information": cost - foresight,
            "scenarios": [
                {"weight": weight, "cost": branch.cost, "violations": len(branch.violations)}
                for weight, branch in self.schedule.branches
            ],
        }
