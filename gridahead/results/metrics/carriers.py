"""What a schedule means for a gas network and for hubs."""

from typing import Any

import numpy as np
import pandas as pd

from gridcore.cases.case import Case
from gridcore.devices import Hub
from gridcore.devices.ports import port_flows
from gridcore.networks.gas import GasFlow
from gridcore.simulation.schedule import Schedule


def gas_flow(case: Case, table: pd.DataFrame) -> GasFlow:
    assert case.gas is not None
    return case.gas.solve(
        np.transpose(case.balances.at_gas_nodes(port_flows(case.devices, table), np.zeros(len(table))))
    )


def pressures(case: Case, table: pd.DataFrame) -> pd.DataFrame | None:
    """Return each gas node's, in bar."""
    return case.gas and pd.DataFrame(gas_flow(case, table).pressures, table.index, list(case.gas.nodes))


def hub_bills(case: Case, schedule: Schedule) -> dict[str, float]:
    """Return what each hub pays at its meter and for its own devices."""
    costs, hubs = schedule.costs.sum(), [name for name, own in case.devices.items() if isinstance(own, Hub)]
    return {
        hub: float(costs[[name for name, own in case.devices.items() if hub in (name, own.hub)]].sum()) for hub in hubs
    }


def carrier_summary(case: Case, schedule: Schedule) -> dict[str, Any]:
    """Return the entries of `summary.json` about hubs and gas."""
    found: dict[str, Any] = {"hub_bills": bills} if (bills := hub_bills(case, schedule)) else {}
    if case.gas:
        flow = gas_flow(case, schedule.table)
        margin = float((flow.pressures - case.gas.min_pressure).min())
        found["gas"] = {"residual": case.gas.residual(flow), "pressure_margin": margin}
    return found
