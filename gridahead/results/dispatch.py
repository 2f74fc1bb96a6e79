"""The result of `dispatch`: the schedule of one day, or of the coming hours."""

import datetime as dt
import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from gridahead.display.page import Page, Renderer
from gridahead.operation.alternatives import alternative_costs
from gridahead.operation.history import History
from gridahead.operation.rolling import renewable_use
from gridahead.point_in_time.forecasts import Basis
from gridahead.results.base import Files, Result, money, writes_files
from gridahead.results.instructions import Instruction, alternative_text, instructions
from gridahead.results.metrics.carriers import carrier_summary, pressures
from gridahead.results.metrics.demand import demand_summary, tariff_sheets
from gridahead.results.metrics.networks import NetworkFlows
from gridahead.results.metrics.uncertainty import Uncertainty
from gridcore.base.clock import duration_text, time_text
from gridcore.base.limits import UNLIMITED
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Plan
from gridcore.control.orders import Orders, orders_of
from gridcore.devices.state import PlantState, SetPoints
from gridcore.errors import GridaheadError
from gridcore.io.text import MEGABYTE, read_bytes
from gridcore.io.writing import Content, csv_text, json_text, write_together
from gridcore.simulation.schedule import Schedule

log = logging.getLogger("gridahead")

#: The terminal shows no more instructions than this.
_MOST_LINES = 4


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
    #: The plant's state at the schedule's start, and the set-points of each of its steps.
    start_state: PlantState = field(kw_only=True, repr=False)
    setpoints: Sequence[SetPoints] = field(kw_only=True, repr=False)
    #: Whether it was called with `now`, and so writes `orders.json`.
    is_live: bool = False
    #: With `history`, the steps that the plant has finished.
    history: History | None = None
    #: The keys of `controller` that were given.
    controller_options: Mapping[str, Any] = field(default_factory=dict)
    #: The report's file, or None if none is wanted.
    report: str | None = "report.html"
    #: Returns the HTML of `report.html`.
    render: Renderer = field(kw_only=True, repr=False)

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

    @cached_property
    def _orders(self) -> Orders:
        return orders_of(self.case, self.start_state, self.setpoints, self.expected, self.table)

    @property
    def orders(self) -> dict[str, Any]:
        """The content of `orders.json`: for each device, what its hardware is to do from when."""
        return self._orders.content(self.issued)

    @cached_property
    def instructions(self) -> list[Instruction]:
        """The orders in words, by their start."""
        return instructions(self.case, self._orders, self.table)

    @cached_property
    def alternative_costs(self) -> dict[str, float]:
        """What the same steps would cost as `idle` and under the `rule`, where that compares fairly."""
        return alternative_costs(self.case, self.start_state, self.schedule, self.expected)

    @property
    def comparison(self) -> str:
        """A sentence on `alternative_costs`, or nothing if there are none."""
        costs = self.alternative_costs
        parts = [
            f"{money(cost, self.case.currency)} {alternative_text(self.case, name)}" for name, cost in costs.items()
        ]
        return f"It would cost {', and '.join(parts)}." if parts else ""

    @property
    def saving_so_far(self) -> str:
        """A sentence on what the `history` shows, or nothing if it has no steps."""
        if self.history is None or self.history.table.empty:
            return ""
        currency, table = self.case.currency, self.history.table
        parts = []
        for name, (amount, steps) in self.history.savings.items():
            rival = "the self-consumption rule" if name == "rule" else "no battery"
            part = f"{'lost' if round(amount, 2) < 0 else 'saved'} {money(abs(amount), currency)} against {rival}"
            parts.append(part if steps == len(table) else f"{part} (in {steps} of {len(table)} steps)")
        outcome = f"{'cost' if self.history.cost >= 0 else 'earned'} {money(abs(self.history.cost), currency)}"
        compared = f": it has {' and '.join(parts)}" if parts else ""
        return f"Since {time_text(table.index[0])} the plant has {outcome}{compared}."

    @property
    def details(self) -> str:
        lines = [f"  {instruction}" for instruction in self.instructions[:_MOST_LINES]]
        if len(self.instructions) > _MOST_LINES:
            lines.append(f"  and {len(self.instructions) - _MOST_LINES} more")
        return "\n".join(filter(None, [self.comparison, *lines, self.saving_so_far]))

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
            **({"history": self.history.summary} if self.history else {}),
            "files": self._file_names,
            "in_sample": self.in_sample,
            "flags": list(self.flags),
            "warnings": list(self.warnings),
        }

    @property
    def resolved_settings(self) -> dict[str, Any]:
        controller = {"name": self.controller, **self.controller_options}
        return {"day": self.day.isoformat(), "controller": controller} | (
            {"now": self.issued.isoformat()} if self.plan else {}
        )

    def tables(self) -> Files:
        """Return the output files other than the orders, the summary and the report."""
        return dict(self._tables)

    @property
    def _file_names(self) -> list[str]:
        return [*["orders.json"] * self.is_live, *self._tables, *filter(None, [self.report])]

    @cached_property
    def _tables(self) -> Files:
        tables = {"schedule.csv": self.table, "voltages.csv": self.schedule.voltages, **self.traffic.tables()}
        tables["pressures.csv"] = pressures(self.case, self.table)
        tables["plan.csv"] = self.plan and pd.DataFrame(self.plan.columns, self.plan.conditions.times)
        if assurance := self.schedule.assurance:
            tables |= {f"{name}.csv": schedule.table for name, schedule in assurance.cases.items()}
            if assurance.reserve is not None:
                headroom = np.where(self.schedule.headroom < UNLIMITED / 2, self.schedule.headroom, np.inf)
                others = {f"reserve.{label}": power for label, power in assurance.other_reserves.items()}
                tables["reserve.csv"] = pd.DataFrame(
                    {"reserve": assurance.reserve, "headroom": headroom, **others}, self.table.index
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
        return self._small_files() | ({self.report: self.render(self)} if self.report else {})

    def _page(self) -> Page:
        return self.render.page(self)

    def _small_files(self) -> Files:
        """Return all files but the report. The first is the one that hardware waits for."""
        files: Files = {"orders.json": json_text(self.orders)} if self.is_live else {}
        return files | self.tables() | {"summary.json": json_text(self.summary)}

    def save(self, out: str | Path, more: Files | None = None) -> None:
        """Write the output files and any in `more` into the folder `out`, and remove those of an earlier call."""
        if writes_files():
            self.save_with_state(Path(out).expanduser(), {}, more)

    def save_with_state(self, out: Path, state: Mapping[Path, Content], more: Files | None = None) -> None:
        """Write the output files, and a state file that the caller has locked.

        The state takes the orders as given, so it is replaced only once they are. The report is large, and comes last.
        """
        files = {out / name: content for name, content in (self._small_files() | (more or {})).items()}
        orders, *_ = files
        earlier = _written_before(out)
        essential = {orders: files[orders], **state}
        if not self.is_live:  # nothing waits for a day's schedule, so it is all or nothing
            files |= {out / self.report: self.render(self)} if self.report else {}
        write_together(essential | files, essential=essential, is_locked=bool(state))
        for path in earlier:
            try:
                if path not in files:
                    path.unlink(missing_ok=True)
            except OSError as error:
                log.warning("%s is of an earlier call, and cannot be removed: %s", path, error.strerror)
        if self.is_live and self.report:
            try:
                write_together({out / self.report: self.render(self)}, is_locked=bool(state))
            except (GridaheadError, MemoryError) as error:
                cause = "the memory ran out" if isinstance(error, MemoryError) else error
                raise GridaheadError(f"all is written but the report, which report=false leaves out: {cause}") from None


def _written_before(out: Path) -> list[Path]:
    """Return the files that an earlier `dispatch` wrote into a folder. Any other file may be the user's own."""
    with suppress(GridaheadError, ValueError, RecursionError):
        summary = json.loads(read_bytes(out / "summary.json", 16 * MEGABYTE, GridaheadError))
        if isinstance(summary, dict) and {"issued", "controller"} <= summary.keys():
            names = summary.get("files", ["plan.csv", "report.html"])  # summaries did not always list them
            return [path for path in out.iterdir() if isinstance(names, list) and path.name in names]
    return []
