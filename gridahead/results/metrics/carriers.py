"""The gas pressures and the energy hubs' bills that follow from a schedule."""

from typing import Any

import numpy as np
import pandas as pd

from gridcore.cases.case import Case
from gridcore.devices import Hub
from gridcore.devices.ports import port_flows
from gridcore.networks.gas import GasFlow
from gridcore.simulation.schedule import Schedule


def gas_flow(case: Case, table: pd.DataFrame) -> GasFlow:
    """Solve the gas network for every step of a schedule's table."""
    assert case.gas is not None
    return case.gas.solve(
        np.transpose(case.balances.at_gas_nodes(port_flows(case.devices, table), np.zeros(len(table))))
    )


def pressures(case: Case, table: pd.DataFrame) -> pd.DataFrame | None:
    """Return the pressure in bar, by time and gas node, or None if the case has no gas network."""
    return case.gas and pd.DataFrame(gas_flow(case, table).pressures, table.index, list(case.gas.nodes))


def hub_bills(case: Case, schedule: Schedule) -> dict[str, float]:
    """Return what each hub pays at its meter and for its devices, in the case's currency."""
    costs = schedule.costs.sum()
    return {
        hub: float(costs[[name for name, device in case.devices.items() if hub in (name, device.hub)]].sum())
        for hub in case.devices_of(Hub)
    }


def carrier_summary(case: Case, schedule: Schedule) -> dict[str, Any]:
    """Return the entries of `summary.json` about hubs and gas."""
    summary: dict[str, Any] = {"hub_bills": bills} if (bills := hub_bills(case, schedule)) else {}
    if case.gas:
        flow = gas_flow(case, schedule.table)
        margin = float((flow.pressures - case.gas.min_pressure).min())
        summary["gas"] = {"residual": case.gas.residual(flow), "pressure_margin": margin}
    return summary
