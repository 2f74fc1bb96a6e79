"""What a schedule means for its network: the flows, the switches, and whose carbon is where."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridahead.results.base import json_numbers
from gridcore.analysis.carbon_flow import CarbonTrace, lacking_factors, trace
from gridcore.analysis.flows import Flows, ac_flows
from gridcore.cases.case import Case


@dataclass(frozen=True, eq=False)
class NetworkFlows:
    case: Case
    table: pd.DataFrame

    @cached_property
    def flows(self) -> Flows | None:
        return ac_flows(self.case, self.table) if self.case.network else None

    @cached_property
    def carbon(self) -> CarbonTrace | None:
        """It is there if every source of electricity has an emission factor."""
        has_factors = any(column.endswith(".emitted") for column in self.table) and not lacking_factors(self.case)
        return trace(self.case, self.table, self.flows) if has_factors else None

    @property
    def switch_times(self) -> list[tuple[pd.Timestamp, list[str]]]:
        """The open switches at the first step, and after each change."""
        if not (switching := self.case.switching):
            return []
        is_open, names = self.table[self.case.switch_columns].to_numpy() > 0.5, np.array(switching.network.branches)
        changes = np.flatnonzero(np.append(True, np.diff(is_open, axis=0).any(axis=1)))
        return [(self.table.index[step], names[switching.switches[is_open[step]]].tolist()) for step in changes]

    @property
    def summary(self) -> dict[str, Any]:
        found: dict[str, Any] = {"carbon_by_device": json_numbers(self.carbon.consumed)} if self.carbon else {}
        if times := self.switch_times:
            found["open_switches"] = [{"from": moment.isoformat(), "open": names} for moment, names in times]
        return found

    def tables(self) -> dict[str, pd.DataFrame]:
        if self.carbon is None:
            return {}
        return {"intensity.csv": self.carbon.intensity, "carbon.csv": self.carbon.drawn.loc[:, self.carbon.drawn.any()]}
