"""Successive linear programs for netting whose mean prices depend on the flows. They find a local optimum."""

from collections.abc import Callable
from dataclasses import replace

from optimization.formulation.devices.netting import NettedWindow
from optimization.formulation.solution import Solution
from optimization.formulation.window import Tree
from optimization.solvers.conic import UNKNOWN_GAP, TimeLimitError

_MOST_SOLVES = 6
#: In units of the base power times the price level. A round that gains less than this much money is the last.
_LEAST_GAIN = 1e-4


def is_linearised(tree: Tree) -> bool:
    """Return whether the program only approximates the bill, since prices vary within a period of netting."""
    grid = tree.first.case.grid
    return bool(grid and grid[1].netting) and not all(NettedWindow(window).is_exact for window in tree.windows)


def solved_in_turn(solve: Callable[[Tree], Solution], tree: Tree) -> Solution:
    """Return the cheapest of some solves, each of which expects the import of the one before."""
    assert tree.first.case.grid is not None
    name, least_gain = tree.first.case.grid[0], _LEAST_GAIN * tree.first.base_power * tree.first.price_level
    found: list[tuple[float, Solution]] = []
    for _ in range(_MOST_SOLVES):
        try:
            solution = solve(tree)
        except TimeLimitError:
            if not found:
                raise
            break
        pairs = [(window, columns[name]) for window, columns in zip(tree.windows, solution.columns, strict=True)]
        cost = solution.bound + float(tree.weights @ [NettedWindow(window).error(flow) for window, flow in pairs])
        has_settled = any(abs(cost - earlier) < least_gain for earlier, _ in found)
        found.append((cost, solution))
        if has_settled:
            break
        tree = replace(tree, windows=tuple(replace(window, expected_import=flow) for window, flow in pairs))
    _, best = min(found, key=lambda one: one[0])
    return replace(best, status="heuristic" if best.status == "optimal" else best.status, gap=UNKNOWN_GAP)
