"""Population searches for the lowest cost over a box. They are here to be compared with the exact schedule.

Wind-driven optimisation is that of Bayraktar et al. (2013), doi:10.1109/TAP.2013.2238654. The hybrid follows each of
its steps with crossover and mutation.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from gridcore.base.arrays import Floats

Method = Literal["hgwdo", "wdo", "ga", "pso"]

_EDGE, _TOP_SPEED = 5.0, 0.3
_FRICTION, _GRAVITY, _PRESSURE, _CORIOLIS = 0.4, 0.2, 3.0, 0.4
_CROSSOVER, _MUTATION = 0.9, 0.1
#: The constriction of Clerc and Kennedy (2002), doi:10.1109/4235.985692.
_INERTIA, _PULL = 0.7298, 1.4962


def search(
    cost: Callable[[Floats], Floats], size: int, method: Method, population: int, iterations: int, seed: int
) -> Floats:
    """Return the best point found. `cost` prices a whole population, and each method calls it equally often."""
    random = np.random.default_rng(seed)
    points: Floats = random.uniform(-_EDGE, _EDGE, (population, size))
    speeds = 0 * points
    own_best, own_costs = points.copy(), np.full(population, np.inf)
    for _ in range(iterations):
        costs = cost(points)
        is_better = costs < own_costs
        own_best[is_better], own_costs[is_better] = points[is_better], costs[is_better]
        best = own_best[own_costs.argmin()]
        if method == "pso":
            pulls = _PULL * random.random((2, population, size))
            speeds = _INERTIA * speeds + pulls[0] * (own_best - points) + pulls[1] * (best - points)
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
            points = _bred(points, costs, best, random)
        points = points.clip(-_EDGE, _EDGE)
    return own_best[own_costs.argmin()]


def _bred(points: Floats, costs: Floats, best: Floats, random: np.random.Generator) -> Floats:
    """Return the children of tournaments' winners. The best point so far lives on."""
    count, size = points.shape
    rivals = random.integers(count, size=(2, 2, count))
    mothers, fathers = points[np.where(costs[rivals[0]] < costs[rivals[1]], *rivals)]
    cuts = np.where(random.random(count) < _CROSSOVER, random.integers(size, size=count), size)
    children = np.where(np.arange(size) < cuts[:, None], mothers, fathers)
    children = np.where(random.random(points.shape) < _MUTATION, random.uniform(-_EDGE, _EDGE, points.shape), children)
    children[0] = best
    return children
