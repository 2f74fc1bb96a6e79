"""Distributed transmission switching by analytical target cascading (ATC) and two related methods.

Areas share only their boundary values: each tie line's flow, and the angle at its far end. An angle is multiplied by
its tie's susceptance, so both are powers, held as shares of `Window.base_power`. An area pays a linear and
a quadratic penalty for differing from its neighbour. With binaries this is a heuristic.
After Li et al. (2023), doi:10.3389/fenrg.2023.1239232.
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
from optimization.switching.transmission import AreaProgram, SwitchingProblem

#: Analytical target cascading, augmented Lagrangian relaxation, or the auxiliary problem principle.
Method = Literal["atc", "alr", "app"]

#: The mismatches, as shares of the base power, at which tangents stand in for the quadratic penalty.
_TANGENTS = np.outer([-1, 1], np.geomspace(1e-3, 30, 31)).ravel()
_INNER_ROUNDS = 5


class CascadeSettings(Settings):
    """The penalty and the stopping rule of the areas' iteration."""

    #: The first weight of the quadratic penalty, for mismatches as shares of the base power and costs as multiples of
    #: the base power times `Window.price_level`. That is the highest price, unless it is far above the ordinary ones.
    weight: Positive = 0.05
    #: The factor by which the weight grows with each update of the prices.
    growth: Annotated[Positive, Field(ge=1, le=2)] = 1.05
    #: The largest mismatch at convergence, as a share of the base power. The cost's relative change must be within
    #: a tenth of it.
    tolerance: Positive = 1e-3
    max_rounds: Count = 300


class Cascade(NamedTuple):
    """The outcome of the areas' iteration."""

    #: For each branch of the network.
    is_open: Bools
    #: The sum of the areas' costs for an hour, in the case's currency and without the penalties.
    cost: float
    converged: bool
    #: The largest mismatch after each round, in the case's power unit. In a round, every area solves once.
    mismatches: list[float]
    #: The price of each tie's flow, in the case's currency per unit of energy.
    prices: Floats


def cascade(
    problem: SwitchingProblem, method: Method, max_open: int, settings: CascadeSettings, solver: SolverSettings
) -> Cascade:
    """Let the areas agree on their boundary values, each with at most `max_open` of its lines open.

    `atc` solves the areas in turn and then updates the prices. `alr` first repeats the turns until the boundary values
    settle. `app` solves every area against the values of the round before.
    """
    programs = [AreaProgram(problem, area, max_open) for area in range(len(problem.areas.names))]
    sides = np.array([program.sides for program in programs])
    values = np.zeros(sides.shape)  # each area's copy of the boundary values
    prices, weight = np.zeros(sides.shape[1]), settings.weight
    mismatches: list[float] = []
    last_cost = np.inf
    inner_rounds = 0
    converged = False
    while not converged and len(mismatches) < settings.max_rounds:
        before, results = values.copy(), []
        for area in reversed(range(len(programs))):
            others = (before if method == "app" else values).sum(axis=0) - before[area]
            if method == "app":
                centres, penalty = (others + before[area]) / 2, 2 * weight
            else:
                centres, penalty = others, weight
            try:
                x = _solve(programs[area], prices * sides[area], penalty, centres, solver, max_open)
            except NoSolutionError:
                raise InfeasibleError(
                    f'area "{problem.areas.names[area]}" cannot serve its load whatever its ties carry'
                ) from None
            values[area] = programs[area].boundary(x)
            results.append(programs[area].result(x))
        residuals = (sides * values).sum(axis=0)
        cost = sum(result.cost for result in results)
        inner_rounds += 1
        mismatches.append(float(np.abs(residuals).max(initial=0)))
        converged = max(mismatches[-1], abs(cost - last_cost) / max(abs(cost), 1e-9) * 10) <= settings.tolerance
        is_settled = np.abs(values - before).max(initial=0) <= settings.tolerance
        if method != "alr" or inner_rounds == _INNER_ROUNDS or is_settled:
            prices = prices + 2 * weight * residuals
            weight *= settings.growth
            inner_rounds = 0
        last_cost = cost
    return Cascade(
        is_open=np.any([result.is_open for result in results], axis=0),
        cost=cost,
        converged=converged,
        mismatches=[mismatch * problem.window.base_power for mismatch in mismatches],
        prices=prices[: len(prices) // 2] * problem.window.price_level,
    )


def _solve(
    program: AreaProgram, prices: Floats, weight: float, centres: Floats, solver: SolverSettings, max_open: int
) -> Floats:
    """Return the variables of an area's program, solved under the penalties for leaving `centres`.

    HiGHS takes no quadratic cost with binaries, so it chooses them under tangents of the penalty. Clarabel then solves
    with the exact penalty and those binaries fixed.
    """
    form, places = program.priced(prices, centres)
    budget, binaries = Budget(solver), program.choices.binaries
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
