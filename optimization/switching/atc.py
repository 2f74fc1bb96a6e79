"""Line switching by areas that share only boundary values. After Li et al. (2023), doi:10.3389/fenrg.2023.1239232.

Each area pays a price and a square for differing from its neighbour. With binaries this is a heuristic.
"""

from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy import sparse

from gridcore.base.arrays import Bools, Floats
from gridcore.base.settings import Count, Positive, Settings
from gridcore.errors import InfeasibleError
from optimization.solvers.conic import Budget, NoSolutionError, SolverSettings, solve_quadratic
from optimization.solvers.mixed_integer import solve_mixed
from optimization.switching.transmission import AreaProgram, Moment

Method = Literal["atc", "alr", "app"]

#: Where the square has tangents while lines are chosen, as shares of the base power.
_TANGENTS = np.outer([-1, 1], np.geomspace(1e-3, 30, 31)).ravel()
_INNER_ROUNDS = 5


class CascadeSettings(Settings):
    #: Of the square, in units of the highest price for each base power squared, and its factor from round to round.
    weight: Positive = 0.05
    growth: Annotated[Positive, Field(ge=1, le=2)] = 1.05
    #: The largest mismatch as a share of the base power, and the largest change of the cost as a share of it.
    tolerance: Positive = 1e-3
    max_rounds: Count = 300


class Cascade(NamedTuple):
    is_open: Bools
    #: The sum of the areas' own costs, for an hour.
    cost: float
    converged: bool
    #: In the case's power unit, after each round in which every area solves once.
    mismatches: list[float]
    #: The price of each tie's flow, per unit of energy.
    prices: Floats


def cascade(
    moment: Moment, method: Method, max_open: int, settings: CascadeSettings, solver: SolverSettings
) -> Cascade:
    """`atc` solves the areas in turn, `alr` repeats that until they rest, and `app` solves all at once."""
    programs = [AreaProgram(moment, area, max_open) for area in range(len(moment.areas.names))]
    sides, weight = np.array([each.sides for each in programs]), settings.weight
    values, prices = np.zeros(sides.shape), np.zeros(sides.shape[1])
    mismatches, last_cost, inner, converged = list[float](), np.inf, 0, False
    while not converged and len(mismatches) < settings.max_rounds:
        before, results = values.copy(), []
        for area in reversed(range(len(programs))):
            others = (before if method == "app" else values).sum(axis=0) - before[area]
            centres, own_weight = ((others + before[area]) / 2, 2 * weight) if method == "app" else (others, weight)
            try:
                x = _solve(programs[area], prices * sides[area], own_weight, centres, solver, max_open)
            except NoSolutionError:
                raise InfeasibleError(
                    f'area "{moment.areas.names[area]}" cannot serve its load whatever its ties carry'
                ) from None
            values[area] = programs[area].boundary(x)
            results.append(programs[area].result(x))
        apart, cost, inner = (sides * values).sum(axis=0), sum(each.cost for each in results), inner + 1
        mismatches.append(float(np.abs(apart).max(initial=0)))
        converged = max(mismatches[-1], abs(cost - last_cost) / max(abs(cost), 1e-9) * 10) <= settings.tolerance
        if method != "alr" or inner == _INNER_ROUNDS or np.abs(values - before).max(initial=0) <= settings.tolerance:
            prices, weight, inner = prices + 2 * weight * apart, weight * settings.growth, 0
        last_cost = cost
    window, is_open = moment.window, np.any([each.is_open for each in results], axis=0)
    return Cascade(
        is_open,
        cost,
        converged,
        [each * window.base_power for each in mismatches],
        prices[: len(prices) // 2] * window.price_level,
    )


def _solve(
    program: AreaProgram, prices: Floats, weight: float, centres: Floats, solver: SolverSettings, max_open: int
) -> Floats:
    """HiGHS takes no square with binaries, so it chooses them under tangents. Clarabel then takes the square."""
    (form, places), budget, binaries = program.priced(prices, centres), Budget(solver), program.choices.binaries
    chosen: Floats = np.zeros(len(binaries))
    if max_open or len(binaries) > len(program.openings):
        count, width = len(places), len(form.cost)
        slopes = sparse.kron(2 * _TANGENTS[:, None], sparse.eye_array(count, width, k=width - count))
        rows = sparse.hstack([slopes, sparse.vstack([-sparse.eye_array(count)] * len(_TANGENTS))])
        tangents = form.with_rows(rows, np.repeat(_TANGENTS**2, count))
        tangents.cost[width:] = weight
        chosen = solve_mixed(tangents, program.choices, budget, solver.gap).x[binaries].round()
    squares = np.zeros(len(form.cost))
    squares[places] = weight
    return solve_quadratic(form.fixed(binaries, chosen), squares, budget).x
