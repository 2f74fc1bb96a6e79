"""The result of `dispatch`: the schedule of one day, or of the coming hours."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import yaml

from gridahead.operation.rolling import renewable_use
from gridahead.point_in_time.forecasts import Basis
from gridahead.results.base import Files, Result, money
from gridahead.results.metrics.carriers import carrier_summary, pressures
from gridahead.results.metrics.demand import demand_summary, tariff_sheets
from gridahead.results.metrics.networks import NetworkFlows
from gridahead.results.metrics.uncertainty import Uncertainty
from gridcore.base.clock import duration_text, time_text
from gridcore.base.limits import UNLIMITED
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Plan
from gridcore.io.writing import csv_text, json_text
from gridcore.simulation.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Dispatch(Result):
    """A schedule, with its expected cost and the forecasts that it was planned on.

    Powers are in the case's `power_unit`, and are positive where a device feeds its bus.
    """

    case: Case
    day: dt.date
    controller: str
    #: What was planned on: "trained" for forecasts, "naive" for yesterday's values, or "perfect".
    basis: Basis
    #: When the schedule was made. It uses nothing that became known later.
    issued: pd.Timestamp
    schedule: Schedule
    #: When replanning, the day-ahead plans from now on.
    plan: Plan | None
    #: The loads, available powers and prices that were expected in each step.
    expected: Conditions
    #: For each uncertain column, by time: the forecast's `low`, `median` and `high`, and the `actual` value.
    fans: Mapping[str, pd.DataFrame]
    #: Whether a model was fitted on this day or later ones, which flatters the result.
    in_sample: bool
    #: Short codes of warnings, for programs to test.
    flags: tuple[str, ...]
    warnings: tuple[str, ...]
    #: The spread of the cost, for a day that was planned on several scenarios.
    uncertainty: Uncertainty | None = None
    #: For an agent, the share of the steps that the shield took over.
    shield_share: float | None = None
    #: Returns the HTML of `report.html`. It must be a module-level function, since results are pickled.
    render: Callable[["Dispatch"], str] = field(kw_only=True, repr=False)

    @property
    def cost(self) -> float:
        """The expected cost, in the case's currency. It is negative for a net income."""
        return self.schedule.cost

    @property
    def table(self) -> pd.DataFrame:
        """The content of `schedule.csv`: a row for each step, with each device's power and its other quantities."""
        return self.schedule.table

    @cached_property
    def traffic(self) -> NetworkFlows:
        """The schedule's line flows, open switches and carbon flows."""
        return NetworkFlows(self.case, self.table)

    @property
    def headline(self) -> str:
        outcome = "cost" if self.cost >= 0 else "earn"
        span = duration_text(len(self.table) * self.case.step)
        period = f"the {span} from {time_text(self.issued)}" if self.plan else self.day
        return f"The schedule for {period} is expected to {outcome} {money(abs(self.cost), self.case.currency)}"

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return {
            "cost": self.cost,
            "currency": self.case.currency,
            "status": self.schedule.status,
            "gap": self.schedule.gap,
            "case": self.case.name,
            "day": self.day.isoformat(),
            "issued": self.issued.isoformat(),
            "controller": self.controller,
            "forecast": self.basis,
            "costs": self.schedule.costs.sum().to_dict(),
            "violations": len(self.schedule.violations),
            "emissions": self.schedule.emissions,
            **({"piecewise_error": self.schedule.piecewise_error} if self.schedule.piecewise_error else {}),
            "renewable_use": renewable_use(self.case, self.table),
            **demand_summary(self.case, self.table),
            **self.traffic.summary,
            **carrier_summary(self.case, self.schedule),
            **({} if self.shield_share is None else {"shield_share": self.shield_share}),
            **(self.schedule.assurance.figures if self.schedule.assurance else {}),
            **(self.uncertainty.summary if self.uncertainty else {}),
            "in_sample": self.in_sample,
            "flags": list(self.flags),
            "warnings": list(self.warnings),
        }

    @property
    def resolved_settings(self) -> dict[str, Any]:
        # A day beside a time would change the default controller.
        if self.plan and self.controller == "mpc":
            return {"now": self.issued.isoformat()}
        return {"day": self.day.isoformat()} | ({"now": self.issued.isoformat()} if self.plan else {})

    def tables(self) -> Files:
        """Return the output files other than the summary and the report."""
        tables = {"schedule.csv": self.table, "voltages.csv": self.schedule.voltages, **self.traffic.tables()}
        tables["pressures.csv"] = pressures(self.case, self.table)
        tables["plan.csv"] = self.plan and pd.DataFrame(self.plan.columns, self.plan.conditions.times)
        if assurance := self.schedule.assurance:
            tables |= {f"{name}.csv": schedule.table for name, schedule in assurance.cases.items()}
            if assurance.reserve is not None:
                headroom = np.where(self.schedule.headroom < UNLIMITED / 2, self.schedule.headroom, np.inf)
                tables["reserve.csv"] = pd.DataFrame(
                    {"reserve": assurance.reserve, "headroom": headroom}, self.table.index
                )
        files: Files = {
            name: csv_text(table.reset_index(allow_duplicates=True))
            for name, table in tables.items()
            if table is not None
        }
        if sheets := tariff_sheets(self.case, self.table):
            files["tariff.yaml"] = yaml.safe_dump(sheets, default_flow_style=None, sort_keys=False, allow_unicode=True)
        return files

    def files(self) -> Files:
        return self.tables() | {"summary.json": json_text(self.summary), "report.html": self.render(self)}
