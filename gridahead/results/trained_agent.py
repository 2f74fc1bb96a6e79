"""The result of training a dispatch agent."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from forecasting.features.split import Split
from gridahead.display.page import Renderer
from gridahead.results.base import money
from gridahead.results.training import TrainingResult
from gridcore.cases.case import Case
from rl.agents.agent import Agent
from rl.agents.training import Fitted, Score


@dataclass(frozen=True, eq=False)
class TrainedAgent(TrainingResult):
    """A dispatch agent that was trained for one case, with its scores on the validation and test days."""

    model: Agent
    case: Case
    split: Split
    fitted: Fitted
    #: The scores of "agent" and "untrained" on the test days. If a line can trip, each also has one "with outages".
    test: Mapping[str, Score]
    #: How many real days, and how many generated or rescaled ones, it was trained on.
    days: tuple[int, int]
    #: Returns the HTML of `report.html`.
    render: Renderer = field(kw_only=True, repr=False)

    @property
    def headline(self) -> str:
        agent, untrained = self.test["agent"], self.test["untrained"]
        change = 100 * (agent.cost - untrained.cost) / (abs(untrained.cost) or 1)
        if self.model.settings.values_storage and not (agent.violations or untrained.violations):
            return (
                f"On unseen days the agent costs {money(abs(agent.cost - untrained.cost), self.case.currency)} "
                f"{'more' if change > 0 else 'less'} than the self-consumption rule"
            )
        return (
            f"On unseen days the agent breaks a limit in {agent.violations} of {agent.steps:,} steps, against "
            f"{untrained.violations} before training, and costs {abs(change):.2f} % {'more' if change > 0 else 'less'}"
        )

    @property
    def metrics(self) -> dict[str, Any]:
        history = self.fitted.history
        return {
            "currency": self.case.currency,
            "test": {name: score._asdict() for name, score in self.test.items()},
            "validation": {stage: score._asdict() for stage, score in history},
            "chosen": history[self.fitted.chosen][0],
            "real_days": self.days[0],
            "generated_days": self.days[1],
            "steps": self.fitted.steps,
            **self.history(self.split, [score.fined_cost for stage, score in history if stage.startswith("epoch")]),
        }
