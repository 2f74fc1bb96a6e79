"""The report of an agent's training."""

from gridahead.display.charts import BLUE, PALETTE, add_line, label, panels
from gridahead.display.page import Page, Renderer, Section, Tile
from gridahead.report.credits import case_credit
from gridahead.results.base import column_table, money, money_column
from gridahead.results.trained_agent import TrainedAgent


def _agent_content(result: TrainedAgent) -> Page:
    """Return the page with the agent's scores on the test days, and the course of its training."""
    case, fitted = result.case, result.fitted
    agent = result.test["agent"]
    chosen_stage = fitted.history[fitted.chosen][0]
    real, generated = result.days
    tiles = [
        Tile(
            "Steps within limits", f"{100 * (1 - agent.violations / agent.steps):.1f} %", "on the test days, unshielded"
        ),
        Tile("Cost", money(agent.cost, case.currency), f"untrained: {money(result.test['untrained'].cost, '')}"),
        Tile("Renewable use", f"{100 * agent.renewable_use:.1f} %", "of what was available"),
        Tile("Weights", chosen_stage, "the best on the validation days"),
    ]
    test_scores = result.test.values()
    table = column_table(
        {
            "Run": list(result.test),
            f"Cost, {case.currency}": money_column(score.cost for score in test_scores),
            "Violations": [str(score.violations) for score in test_scores],
            "Failed power flows": [str(score.failures) for score in test_scores],
            "Renewable use": [f"{100 * score.renewable_use:.1f} %" for score in test_scores],
        }
    )
    values_storage = result.model.settings.values_storage
    untrained = "the self-consumption rule" if values_storage else "the merit order that the actions adjust"
    text = (
        f"{agent.steps:,} steps, without the shield. Untrained is {untrained}. "
        "backtest sets the agent beside the optimiser."
    )
    if "agent with outages" in result.test:
        text += " With outages, a line trips on each day; the others then have their emergency ratings."
    figure = panels([label(f"Cost, {case.currency}"), "Violations"], [150, 150])
    stages, scores = zip(*fitted.history, strict=True)
    add_line(figure, 1, stages, [score.cost for score in scores], "cost", BLUE, mode="lines+markers")
    add_line(figure, 2, stages, [score.violations for score in scores], "violations", PALETTE[4], mode="lines+markers")
    figure.update_yaxes(rangemode="tozero", row=2)
    start, validation, test = (
        moment.date() for moment in (result.split.start, result.split.validation, result.split.test)
    )
    about = (
        f"On the validation days, from {validation}. Trained for {fitted.steps:,} steps on {real} real and {generated} "
        f"generated{' or rescaled' * values_storage} days from {start}, and tested from {test}."
    )
    sections = [Section("Test days", text, table=table), Section("Training", about, figure)]
    warnings = []
    if not fitted.chosen:
        warnings.append("no training beat the untrained agent on the validation days, so that one was kept")
    credit = case_credit(case)
    return Page(f"{case.name} · {result.model.settings.name}", result.headline, tiles, sections, warnings, credit)


agent_page = Renderer(_agent_content)
