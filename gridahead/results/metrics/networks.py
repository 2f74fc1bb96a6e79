"""The line flows, switch positions and carbon flows that follow from a schedule."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridahead.results.base import json_numbers
from gridcore.analysis.carbon_flow import CarbonTrace, lacking_factors, trace
from gridcore.analysis.flows import Flows, ac_flows
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case


@dataclass(frozen=True, eq=False)
class NetworkFlows:
    """The flows of power and carbon under a schedule's `table`. Each is computed when it is first asked for."""

    case: Case
    table: pd.DataFrame

    @cached_property
    def flows(self) -> Flows | None:
        """The AC power flow of every step, or None if the case has no network."""
        return ac_flows(self.case, self.table) if self.case.network else None

    @cached_property
    def carbon(self) -> CarbonTrace | None:
        """The emissions traced from sources to consumers, or None unless every source has an emission factor."""
        has_factors = any(Quantity.EMITTED.is_in(column) for column in self.table) and not lacking_factors(self.case)
        return trace(self.case, self.table, self.flows) if has_factors else None

    @property
    def switch_times(self) -> list[tuple[pd.Timestamp, list[str]]]:
        """The open switches at the first step, and after each change."""
        if not (switching := self.case.switching):
            return []
        is_open = self.table[self.case.switch_columns].to_numpy() > 0.5
        names = np.array(switching.network.branches)
        changes = np.flatnonzero(np.append(True, np.diff(is_open, axis=0).any(axis=1)))
        return [(self.table.index[step], names[switching.switches[is_open[step]]].tolist()) for step in changes]

    @property
    def summary(self) -> dict[str, Any]:
        """The entries of `summary.json` about carbon and switches."""
        summary: dict[str, Any] = {"carbon_by_device": json_numbers(self.carbon.consumed)} if self.carbon else {}
        if times := self.switch_times:
            summary["open_switches"] = [{"from": moment.isoformat(), "open": names} for moment, names in times]
        return summary

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables of the carbon flow, by file name."""
        if self.carbon is None:
            return {}
        return {"intensity.csv": self.carbon.intensity, "carbon.csv": self.carbon.drawn.loc[:, self.carbon.drawn.any()]}
