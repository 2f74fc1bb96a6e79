"""On unseen days, is a power and gas system cheaper when planned on scenarios than on a point forecast with reserve?

After Chen and Chen (2023), doi:10.3389/fenrg.2023.1277115.
"""

from typing import Any

from gridahead.display.page import Section, Tile
from gridahead.inputs.checkpoints import Checkpoints, load_checkpoints
from gridahead.inputs.loading import open_case
from gridahead.report.credits import case_credit
from gridahead.report.guarantees import risk_chart
from gridahead.studies import Conclusions
from gridahead.studies.tables import table_of
from gridahead.verbs.backtest import backtest
from gridahead.verbs.train import train
from gridcore.base.settings import Count, Seed, Settings, Share, validated


class _Study(Settings):
    """The keys of `conf/study/quantile-power-gas.yaml`."""

    case: Any
    day: Any
    days: Count
    count: Count
    keep: Count
    reserves: tuple[Share, ...]
    checkpoints: Any = ()
    trust: Any = ()
    split: dict[str, Any]
    model: dict[str, Any]
    solver: dict[str, Any]
    paper_percent: float
    seed: Seed


def run(**keys: Any) -> Conclusions:
    """Backtest the stochastic scheduler beside fixed reserves of several sizes, all on the same forecaster."""
    settings = validated(_Study, keys)
    case = open_case(settings.case)
    given: Checkpoints = load_checkpoints(settings.checkpoints, settings.trust)
    checkpoints = given or [train(case=case, model=settings.model, split=settings.split, seed=settings.seed)]
    reserves = {f"reserve {share:.0%}": {"controller": "reserve", "load_share": share} for share in settings.reserves}
    scenarios = {"controller": "stochastic", "count": settings.count, "keep": settings.keep, "intraday_keep": 1}
    job = settings.model_dump(include={"day", "days", "solver", "seed"})
    result = backtest(
        case,
        controllers=["stochastic", *reserves],
        variants={"stochastic": scenarios} | reserves,
        checkpoints=checkpoints,
        screen=False,
        **job,
    )
    rows = [
        row
        | row.get("gas", {})
        | {"running_cost": row["cost"] - row["unserved_energy"] * case.unserved_price}
        | {"planned_cost": sum(plan.schedule.cost for plan in result.operations[row["run"]].plans.values())}
        for row in result.summary["rows"]
    ]
    by_run = {row["run"]: row for row in rows}
    rival = min(reserves, key=lambda name: by_run[name]["cost"])
    change, running = (100 * (by_run["stochastic"][key] / by_run[rival][key] - 1) for key in ("cost", "running_cost"))
    tiles = [
        Tile(
            "Scenarios against reserve",
            f"{change:+.2f} %",
            f"against {rival}; the paper: {settings.paper_percent:+.2f} %",
        ),
        Tile("Without unserved energy", f"{running:+.2f} %", "fuel, starts and upkeep alone"),
    ]
    columns = {
        "planned_cost": f"Planned, {case.currency}|,.0f",
        "cost": "Cost|,.0f",
        "unserved_energy": f"Unserved, {case.power_unit}h|,.1f",
        "violations": "Violations|d",
        "pressure_margin": "Least margin, bar|.2f",
        "residual": "Pipe residual|.0e",
    }
    text = (
        f"{settings.keep} of {settings.count} paths from the quantiles share one commitment, and every plan is then "
        f"run on what happened. The rival is whichever reserve did best on these days. The paper instead averages "
        f"schedules that each know their scenario, and compares expected costs, which flatters scenarios; its systems "
        f"are lost. A forecast error moves the gas-fired units, so a pressure that was planned at its limit can fall "
        f"below it."
    )
    sections = [
        Section("On unseen days", text, table=table_of(rows, columns)),
        Section("Cost and risk", figure=risk_chart(result.rows, case.currency)),
    ]
    headline = f"Over {settings.days} unseen days, scenarios cost {change:+.2f} % against the best fixed reserve"
    more = {"currency": case.currency, "change_percent": change, "paper_change_percent": settings.paper_percent}
    return Conclusions(headline, rows, tiles, sections, more, case_credit(case))
