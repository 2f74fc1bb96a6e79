"""The result of `backtest`: what each controller would have cost on past days."""

import datetime as dt
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import pandas as pd

from gridahead.display.page import Page, Renderer
from gridahead.operation.controllers import ALWAYS_RUN, Run
from gridahead.operation.rolling import Operation, renewable_use
from gridahead.results.base import (
    Files,
    Result,
    column_table,
    money_column,
    number_column,
    text_table,
)
from gridahead.results.metrics.bill import CHARGES, monthly_bill
from gridahead.results.metrics.carriers import carrier_summary, pressures
from gridahead.results.metrics.comparison import Comparison
from gridahead.results.metrics.networks import NetworkFlows
from gridahead.results.metrics.significance import Gain, regret_gain
from gridcore.analysis.contingency import Screen
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.errors import listing
from gridcore.io.writing import csv_text, json_text
from gridcore.series.findings import counted
from gridcore.series.screening import SUSPECT_BILL

_MOST_DAYS_NAMED = 10


@dataclass(frozen=True, eq=False)
class Backtest(Result):
    """What happened when several runs, each a controller with a kind of forecast, operated a case on past days.

    The runs `perfect`, which knows the future, and `naive`, which plans on yesterday's values, are always among them.
    A run's regret is its cost above that of `perfect`. Costs are in the case's currency.
    """

    case: Case
    days: Sequence[dt.date]
    #: The first run that was asked for, which `cost`, `saving` and the plots are about.
    main: str
    #: The settings of each run, by its name.
    runs: Mapping[str, Run]
    #: What each run planned and what then happened, by its name.
    operations: Mapping[str, Operation]
    #: The N-1 screening of each run, by its name. It is empty unless outages were screened.
    screens: Mapping[str, Screen]
    #: The loads, available powers and prices that came about in each step.
    actual: Conditions
    #: For each uncertain column, by time: the main run's `low`, `median` and `high`, and the `actual` value.
    fans: Mapping[str, pd.DataFrame]
    #: The days that a model was fitted on or after, which flatters the result.
    in_sample_days: Sequence[dt.date]
    #: Short codes of warnings, for programs to test.
    flags: tuple[str, ...]
    warnings: tuple[str, ...]
    #: The days that `gaps="skip"` left out. They are not among `days`.
    skipped_days: Sequence[dt.date] = ()
    #: The days that each overlapping window of `optimum` settled. None if it solved the whole period at once.
    optimum_window_days: int | None = None
    #: By run and uncertain column, the pinball loss of the day-ahead forecasts, in percent of the column's peak.
    _pinball: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    #: The runs with a model that was fitted on one of the days, or after it.
    _runs_in_sample: Collection[str] = ()
    #: By run, the times at which its forecaster was trained anew.
    retrained: Mapping[str, Sequence[pd.Timestamp]] = field(default_factory=dict)
    #: Sentences on which columns the compensators are used for, and why.
    _compensation: Sequence[str] = ()
    #: Returns the HTML of `report.html`.
    render: Renderer = field(kw_only=True, repr=False)

    @property
    def cost(self) -> float:
        """The cost of the main run, with the bill for charge that is missing at the end."""
        return self.operations[self.main].cost

    @property
    def rows(self) -> pd.DataFrame:
        """One row per run, as in `summary.json`."""
        return pd.DataFrame(self.summary["rows"]).set_index("run")

    @property
    def table(self) -> pd.DataFrame:
        """The rows of `backtest.csv`."""
        return self._stacked({name: run.happened.table for name, run in self.operations.items()}).fillna(0.0)

    @cached_property
    def traffic(self) -> NetworkFlows:
        """The line flows, open switches and carbon flows of the main run."""
        return NetworkFlows(self.case, self.operations[self.main].happened.table)

    @property
    def saving(self) -> float:
        """How much less the main run cost than `naive`."""
        return self.operations["naive"].cost - self.cost

    @property
    def bill(self) -> pd.DataFrame:
        """The rows of `bill.csv`: one for each run and calendar month. A run's three costs add up to its `cost`."""
        bills = {name: monthly_bill(self.case, operation) for name, operation in self.operations.items()}
        return pd.concat(bills, names=["run", "month"]).reset_index()

    @property
    def differences(self) -> pd.DataFrame:
        """The rows of `differences.csv`: how much more each `run` cost than each earlier one, `against`.

        `low` and `high` bound the 95 % interval of `difference`, and `tie` says whether it holds 0. All three are blank
        with fewer than five days.
        """
        rows = []
        for against, name in combinations(self.runs, 2):
            row: dict[str, Any] = {"run": name, "against": against}
            row |= {"difference": self.operations[name].cost - self.operations[against].cost}
            if found := self.comparison.difference(name, against):
                row |= {"low": found.low, "high": found.high, "tie": self.comparison.is_tie(found)}
            rows.append(row)
        return pd.DataFrame(rows, columns=["run", "against", "difference", "low", "high", "tie"])

    @property
    def pinball(self) -> pd.DataFrame:
        """The pinball loss of the day-ahead forecasts, by run (rows) and uncertain column, in percent of its peak.

        It is the mean over the levels 0.1, 0.5 and 0.9. Runs that need no forecast, or know the future, have no row.
        """
        return self.comparison.pinball

    @cached_property
    def comparison(self) -> Comparison:
        """The runs, measured against `idle`, `rule` and `optimum`."""
        return Comparison(self.case, self.runs, self.operations, self.actual, self._pinball)

    @property
    def best(self) -> str:
        """The run that the headline is about: the cheapest that can be operated and does not win by violations."""
        return self.comparison.best

    def saving_of(self, name: str) -> float | None:
        """Return how much less a run cost than `idle`, or None without that run."""
        return self.comparison.saving(name)

    def score(self, name: str) -> float | None:
        """Return the share of the way from `rule` to `optimum` that a run goes, or None if there is no such way."""
        return self.comparison.score(name)

    def gain(self, name: str) -> Gain | None:
        """Return the share of another run's regret that a run avoids, or None if that cannot be told.

        The other run is `deterministic`. For `deterministic` itself, or where there is no such run, it is `naive`.
        """
        if name in ALWAYS_RUN:
            return None
        against = "deterministic" if "deterministic" in self.runs.keys() - {name} else "naive"
        costs, other_costs, perfect_costs = (self.operations[run].daily_costs for run in (name, against, "perfect"))
        return regret_gain(costs - perfect_costs, other_costs - perfect_costs, against)

    @property
    def outages(self) -> dict[str, Any]:
        """The main run's N-1 screening, as in `summary.json`.

        `screened` counts the lines that were taken out, and `islanding` names those that were not, since that would cut
        buses off. `insecure_steps` gives, by line, the number of steps in which its loss would break a limit.
        """
        assert self.case.network is not None
        names = self.case.network.branches
        screen = self.screens[self.main]
        counts = sorted(zip(screen.breaks.sum(axis=0).tolist(), screen.branches.tolist(), strict=True), reverse=True)
        return {
            "screened": len(screen.branches),
            "islanding": [name for number, name in enumerate(names) if number not in screen.branches],
            "insecure_steps": {names[branch]: count for count, branch in counts if count},
        }

    @property
    def delay(self) -> dict[str, float] | None:
        """The `cost` of late readings without a compensator, and what one has `won_back`. None without a delay."""
        costs = {run.readings: self.operations[name].cost for name, run in self.runs.items()}
        if "no_delay" not in costs:
            return None
        late = costs.get("uncompensated", self.cost)
        return {"cost": late - costs["no_delay"], "won_back": late - self.cost}

    @property
    def headline(self) -> str:
        period = f"over {len(self.days)} days" if len(self.days) > 1 else f"on {self.days[0]}"
        doubt = ". The bill contains suspect readings" if SUSPECT_BILL in self.flags else ""
        return self.comparison.headline(period) + doubt

    @property
    def details(self) -> str:
        """The table of the runs, the best run's bill, and the `notes`."""
        case, bill = self.case, monthly_bill(self.case, self.operations[self.best])
        energy, demand, other = money_column(bill[CHARGES].sum())
        sentence = f'The bill of "{self.best}", in {case.currency}: energy {energy}, demand {demand}, other {other}.'
        if case.grid:
            names = dict.fromkeys([self.best, *self.comparison.baselines])
            peaks = number_column(max(self.operations[name].happened.table[case.grid[0]].max(), 0) for name in names)
            listed = ", ".join(f"{name} {peak}" for name, peak in zip(names, peaks, strict=True))
            sentence += f"\nHighest import, in {case.power_unit}: {listed}."
        return "\n".join([text_table(column_table(self.comparison.columns)), sentence, *self.notes])

    @property
    def notes(self) -> list[str]:
        """Sentences that qualify the headline: the `caveats`, the windows of `optimum`, retraining and skipped days."""
        notes = self.comparison.caveats
        if self.optimum_window_days:
            notes.append(
                f"The optimum was solved in overlapping windows, {counted(self.optimum_window_days, 'day')} at a time, "
                "so the true one may be lower."
            )
        retrained = {
            name: tuple(times) for name, times in self.retrained.items() if self.comparison.uses_forecast(name)
        }
        for times in dict.fromkeys(retrained.values()):
            names = listing(name for name, other in retrained.items() if other == times)
            notes.append(
                f"For {names}, a forecaster was trained {counted(len(times), 'time')}, first on {times[0].date()}, "
                "from the readings known by then."
            )
        notes += [f"{note[0].upper()}{note[1:]}." for note in self._compensation]
        if skipped := [day.isoformat() for day in self.skipped_days]:
            more = f" and {len(skipped) - _MOST_DAYS_NAMED} more" if len(skipped) > _MOST_DAYS_NAMED else ""
            notes.append(f"Skipped for gaps in the readings: {', '.join(skipped[:_MOST_DAYS_NAMED])}{more}.")
        return notes

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        pinball = self.pinball.mean(axis=1).to_dict()
        rows = [
            {
                "run": name,
                "cost": operation.cost,
                "saving": self.saving_of(name),
                "score": self.score(name),
                "regret": operation.cost - self.operations["perfect"].cost,
                "regret_avoided": (gain := self.gain(name)) and gain._asdict(),
                "pinball": pinball.get(name),
                "violations": len(operation.happened.violations),
                "unserved_energy": operation.happened.unserved_energy,
                "shortfall_share": operation.shortfall_share,
                "emissions": operation.happened.emissions,
                "renewable_use": renewable_use(self.case, operation.happened.table),
                **carrier_summary(self.case, operation.happened),
                "insecure_steps": self.screens[name].insecure_steps if self.screens else None,
                "shield_share": operation.shield_share,
                "closing_cost": operation.closing_cost,
                "controller": self.runs[name].controller.name,
                "forecast": self.runs[name].basis,
                "uses_forecast": self.comparison.uses_forecast(name),
                "status": operation.happened.status,
                "gap": operation.happened.gap,
                "in_sample": self._is_in_sample(name),
            }
            for name, operation in self.operations.items()
        ]
        retrained = {name: [time.isoformat() for time in times] for name, times in self.retrained.items()}
        return {
            "cost": self.cost,
            "currency": self.case.currency,
            "status": next((row["status"] for row in rows if row["status"] != "optimal"), "optimal"),
            "gap": max(operation.happened.gap for operation in self.operations.values()),
            "case": self.case.name,
            "day": self.days[0].isoformat(),
            "days": len(self.days),
            "best": self.best,
            "rows": rows,
            "skipped_days": [day.isoformat() for day in self.skipped_days],
            "optimum_window_days": self.optimum_window_days,
            **({"retrained": retrained} if retrained else {}),
            **self.traffic.summary,
            **({"delay": self.delay} if self.delay else {}),
            **({"outages": self.outages} if self.screens else {}),
            "in_sample": "in_sample" in self.flags,
            "in_sample_days": [day.isoformat() for day in self.in_sample_days],
            "flags": list(self.flags),
            "warnings": list(self.warnings),
        }

    def _is_in_sample(self, name: str) -> bool:
        """Return whether a run used a model that was fitted on these days, or a policy that was trained on them."""
        run = self.runs[name]
        uses_models = self.comparison.uses_forecast(name) and (run.basis == "trained" or run.controller.name == "ppo")
        return (uses_models and name in self._runs_in_sample) or "in_sample" in self.operations[name].flags

    @property
    def resolved_settings(self) -> dict[str, Any]:
        return {"day": self.days[0].isoformat()}

    def files(self) -> Files:
        files: Files = {
            "backtest.csv": csv_text(self.table),
            "bill.csv": csv_text(self.bill),
            "differences.csv": csv_text(self.differences),
            "summary.json": json_text(self.summary),
        }
        if self.case.network:
            voltages = {name: operation.happened.voltages for name, operation in self.operations.items()}
            files["voltages.csv"] = csv_text(self._stacked(voltages))
        files |= {
            name: csv_text(table.reset_index(allow_duplicates=True)) for name, table in self.traffic.tables().items()
        }
        if self.case.gas:
            by_run = {
                name: pressures(self.case, operation.happened.table) for name, operation in self.operations.items()
            }
            files["pressures.csv"] = csv_text(self._stacked(by_run))
        return files | {"report.html": self.render(self)}

    def _page(self) -> Page:
        return self.render.page(self)

    @staticmethod
    def _stacked(tables: Mapping[str, Any]) -> pd.DataFrame:
        """Return the runs' tables one below the other, with the columns `run` and `time`."""
        return pd.concat(tables, names=["run", "time"]).reset_index(allow_duplicates=True)
