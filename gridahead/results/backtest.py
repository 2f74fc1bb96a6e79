"""The result of `backtest`: what each controller would have cost on past days."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from gridahead.operation.controllers import (
    ALWAYS_RUN,
    Run,
)
from gridahead.operation.rolling import Operation, renewable_use
from gridahead.results.base import Files, Result, money
from gridahead.results.metrics.carriers import carrier_summary, pressures
from gridahead.results.metrics.networks import NetworkFlows
from gridahead.results.metrics.significance import Gain, regret_gain
from gridcore.analysis.contingency import Screen
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.io.writing import csv_text, json_text


@dataclass(frozen=True, eq=False)
class Backtest(Result):
    case: Case
    days: Sequence[dt.date]
    #: The first run that was asked for, which the headline and the plots are about.
    main: str
    runs: Mapping[str, Run]
    operations: Mapping[str, Operation]
    #: By run. Empty unless outages were screened.
    screens: Mapping[str, Screen]
    actual: Conditions
    fans: Mapping[str, pd.DataFrame]
    in_sample_days: Sequence[dt.date]
    flags: tuple[str, ...]
    warnings: tuple[str, ...]
    #: Returns the HTML of `report.html`. It must be a module-level function, since results are pickled.
    render: Callable[["Backtest"], str] = field(kw_only=True, repr=False)

    @property
    def cost(self) -> float:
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
        """Of `main`."""
        return NetworkFlows(self.case, self.operations[self.main].happened.table)

    @property
    def saving(self) -> float:
        return self.operations["naive"].cost - self.cost

    def gain(self, name: str) -> Gain | None:
        """Compare a run with `deterministic` or, if it is that or there is none, with `naive`."""
        if name in ALWAYS_RUN:
            return None
        against = "deterministic" if "deterministic" in self.runs.keys() - {name} else "naive"
        own, other, perfect = (self.operations[each].daily_costs for each in (name, against, "perfect"))
        return regret_gain(own - perfect, other - perfect, against)

    @property
    def outages(self) -> dict[str, Any]:
        """What the screen took out, what it left in since that would cut buses off, and where `main` was insecure."""
        assert self.case.network is not None
        names, own = self.case.network.branches, self.screens[self.main]
        counts = sorted(zip(own.breaks.sum(axis=0).tolist(), own.branches.tolist(), strict=True), reverse=True)
        return {
            "screened": len(own.branches),
            "islanding": [name for number, name in enumerate(names) if number not in own.branches],
            "insecure_steps": {names[branch]: count for count, branch in counts if count},
        }

    @property
    def delay(self) -> dict[str, float] | None:
        """What late readings cost `main` without a compensator, and how much of that one wins back."""
        costs = {run.readings: self.operations[name].cost for name, run in self.runs.items()}
        if "no_delay" not in costs:
            return None
        late = costs.get("uncompensated", self.cost)
        return {"cost": late - costs["no_delay"], "won_back": late - self.cost}

    @property
    def headline(self) -> str:
        run, currency = self.runs[self.main], self.case.currency
        period = f"over {len(self.days)} days" if len(self.days) > 1 else f"on {self.days[0]}"
        if self.operations[self.main] is self.operations["naive"]:
            regret = money(self.cost - self.operations["perfect"].cost, currency)
            return f"Planning on yesterday's values cost {regret} more than a perfect forecast {period}"
        is_forecast_alone = run == replace(self.runs["naive"], basis="trained")
        subject, amount = (
            "Forecasts" if is_forecast_alone else f'"{self.main}"',
            money(abs(self.saving), currency),
        )
        outcome = f"saved {amount} {period} against" if self.saving >= 0 else f"cost {amount} more {period} than"
        return f"{subject} {outcome} planning on yesterday's values"

    @property
    def summary(self) -> dict[str, Any]:
        rows = [
            {
                "run": name,
                "cost": operation.cost,
                "regret": operation.cost - self.operations["perfect"].cost,
                "regret_avoided": (gain := self.gain(name)) and gain._asdict(),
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
                "status": operation.happened.status,
                "gap": operation.happened.gap,
                "in_sample": bool(self.in_sample_days)
                and (self.runs[name].basis == "trained" or self.runs[name].controller.name == "ppo"),
            }
            for name, operation in self.operations.items()
        ]
        return {
            "cost": self.cost,
            "currency": self.case.currency,
            "status": next((row["status"] for row in rows if row["status"] != "optimal"), "optimal"),
            "gap": max(operation.happened.gap for operation in self.operations.values()),
            "case": self.case.name,
            "day": self.days[0].isoformat(),
            "days": len(self.days),
            "rows": rows,
            **self.traffic.summary,
            **({"delay": self.delay} if self.delay else {}),
            **({"outages": self.outages} if self.screens else {}),
            "in_sample": bool(self.in_sample_days),
            "in_sample_days": [day.isoformat() for day in self.in_sample_days],
            "flags": list(self.flags),
            "warnings": list(self.warnings),
        }

    @property
    def resolved_settings(self) -> dict[str, Any]:
        return {"day": self.days[0].isoformat()}

    def files(self) -> Files:
        files: Files = {"backtest.csv": csv_text(self.table), "summary.json": json_text(self.summary)}
        if self.case.network:
            voltages = {name: operation.happened.voltages for name, operation in self.operations.items()}
            files["voltages.csv"] = csv_text(self._stacked(voltages))
        files |= {name: csv_text(own.reset_index(allow_duplicates=True)) for name, own in self.traffic.tables().items()}
        if self.case.gas:
            found = {
                name: pressures(self.case, operation.happened.table) for name, operation in self.operations.items()
            }
            files["pressures.csv"] = csv_text(self._stacked(found))
        return files | {"report.html": self.render(self)}

    @staticmethod
    def _stacked(tables: Mapping[str, Any]) -> pd.DataFrame:
        return pd.concat(tables, names=["run", "time"]).reset_index(allow_duplicates=True)
