"""Population searches for the lowest cost over a box. They are here to be compared with the exact schedule.

Wind-driven optimisation is that of Bayraktar et al. (2013), doi:10.1109/TAP.2013.2238654. The hybrid follows each of
its steps with crossover and mutation.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from gridcore.base.arrays import Floats

#: Hybrid genetic wind-driven optimisation, wind-driven optimisation, a genetic algorithm, and a particle swarm.
Method = Literal["hgwdo", "wdo", "ga", "pso"]

#: Each coordinate lies within plus or minus this.
_EDGE = 5.0

# Wind-driven optimisation: the largest move per coordinate and iteration, and the coefficients of its four forces.
_TOP_SPEED = 0.3
_FRICTION = 0.4
_GRAVITY = 0.2
_PRESSURE = 3.0
_CORIOLIS = 0.4

# The genetic algorithm: the probability of a crossover for each child, and of a mutation for each coordinate.
_CROSSOVER = 0.9
_MUTATION = 0.1

# The particle swarm: the constriction of Clerc and Kennedy (2002), doi:10.1109/4235.985692.
_INERTIA = 0.7298
_PULL = 1.4962


def search(
    cost: Callable[[Floats], Floats], size: int, method: Method, population: int, iterations: int, seed: int
) -> Floats:
    """Return the cheapest point found, of shape (size,), with coordinates from -5 to 5.

    `cost` maps points (population, size) to their costs (population,). Every method calls it once in each iteration.
    """
    random = np.random.default_rng(seed)
    points: Floats = random.uniform(-_EDGE, _EDGE, (population, size))
    speeds = 0 * points
    personal_best = points.copy()
    personal_costs = np.full(population, np.inf)
    for _ in range(iterations):
        costs = cost(points)
        is_better = costs < personal_costs
        personal_best[is_better] = points[is_better]
        personal_costs[is_better] = costs[is_better]
        best = personal_best[personal_costs.argmin()]
        if method == "pso":
            pulls = _PULL * random.random((2, population, size))
            speeds = _INERTIA * speeds + pulls[0] * (personal_best - points) + pulls[1] * (best - points)
            points = points + speeds
        if method in ("wdo", "hgwdo"):
            rank = costs.argsort().argsort()[:, None] + 1
            speeds = (
                (1 - _FRICTION) * speeds
                - _GRAVITY * points
                + _PRESSURE * (1 - 1 / rank) * (best - points)
                + _CORIOLIS * speeds[:, random.permutation(size)] / rank
            ).clip(-_TOP_SPEED, _TOP_SPEED)
            points = points + speeds
        if method in ("ga", "hgwdo"):
            points = _next_generation(points, costs, best, random)
        points = points.clip(-_EDGE, _EDGE)
    return personal_best[personal_costs.argmin()]


def _next_generation(points: Floats, costs: Floats, best: Floats, random: np.random.Generator) -> Floats:
    """Return new points by binary tournaments, one-point crossover and mutation. The first is `best`, unchanged."""
    count, size = points.shape
    rivals = random.integers(count, size=(2, 2, count))
    winners = np.where(costs[rivals[0]] < costs[rivals[1]], rivals[0], rivals[1])
    mothers, fathers = points[winners]
    cuts = np.where(random.random(count) < _CROSSOVER, random.integers(size, size=count), size)
    children = np.where(np.arange(size) < cuts[:, None], mothers, fathers)
    children = np.where(random.random(points.shape) < _MUTATION, random.uniform(-_EDGE, _EDGE, points.shape), children)
    children[0] = best
    return children
