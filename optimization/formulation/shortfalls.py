"""The messages for a balance or a reserve that a schedule cannot meet. Amounts are in the case's power unit."""

from gridcore.cases.case import Case
from optimization.formulation.window import Window


def explain_shortfall(window: Window, step: int, amount: float) -> str:
    """Say where and when electricity is missing, and what would supply it."""
    case = window.case
    loads = (name for name, device in case.devices.items() if device.load_sign > 0 and device.is_electric)
    load = sum(window[name]["power"][step] for name in loads)
    limit, remedy = "no grid", "add generation"
    if case.grid and "max_import" in window[case.grid[0]]:
        limit = f"import limit {_text(window[case.grid[0]]['max_import'][step])}"
        remedy = f"raise {case.grid[0]}.max_import"
    return (
        f"{_place(case)} is {_text(amount)} {case.power_unit} short at {window.time(step)} "
        f"(load {_text(load)}, {limit}); {remedy} or give the load a shed_cost"
    )


def explain_surplus(window: Window, step: int, amount: float) -> str:
    """Say where and when electricity has nowhere to go, and what would take it."""
    case = window.case
    remedy = f"raise {case.grid[0]}.max_export" if case.grid else "add storage"
    return (
        f"{_place(case)} has {_text(amount)} {case.power_unit} too much at {window.time(step)}, "
        f"from a unit that cannot go lower or a negative load; {remedy} or lower min_power"
    )


def explain_reserve(balance: int, window: Window, step: int, amount: float) -> str:
    """Say when and by how much the reserve of one of the case's balances falls short."""
    assert window.reserve is not None
    asked = f"{_text(window.reserve.by_balance[balance][step])} {window.case.power_unit}"
    carrier = f" of {window.case.balances.text(balance)}" if balance else ""
    return (
        f"the reserve of {asked}{carrier} at {window.time(step)} is {_text(amount)} short; the plan holds what it can"
    )


def explain_carrier(balance: int, problem: str, remedy: str, window: Window, step: int, amount: float) -> str:
    """Say what is wrong with one of the case's balances of other carriers than electricity."""
    size = f"{_text(amount)} {window.case.power_unit}"
    return f"{window.case.balances.text(balance)} is {size} {problem} at {window.time(step)}; {remedy}"


def _place(case: Case) -> str:
    return f'bus "{case.network.buses[case.network.slack]}"' if case.network else f'"{case.name}"'


def _text(value: float) -> str:
    return str(float(f"{value:.4g}"))
