"""Polytopes around samples of shape (samples, axes), each given by its vertices.

The hull and the corner-cut polytope are those of Ye et al., "A robust optimization method for new distribution systems
based on adaptive data-driven polyhedral sets".
"""

import math
from itertools import combinations, product
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls
from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

from gridcore.base.arrays import Floats
from gridcore.errors import SolverError

#: Above this many axes, the cuts take under 4 % off the box, and there are too many corners.
MOST_CUT_AXES = 5
_LINEARISATIONS = 60
_ELLIPSOID_ROUNDS = 20_000


def box(samples: Floats) -> Floats:
    return np.array(list(product(*zip(samples.min(axis=0), samples.max(axis=0), strict=True))))


def least_budget(samples: Floats) -> float:
    """Return the least sum of the axes' shares of their extremes that holds every sample."""
    extremes = np.where(samples > 0, samples.max(axis=0), samples.min(axis=0))
    return float((samples / np.where(extremes == 0, 1, extremes)).sum(axis=1).max())


def budget_vertex_count(axes: int, budget: float) -> int:
    whole = int(budget := min(budget, axes))
    return math.comb(axes, whole) * 2**whole * (2 * (axes - whole) if budget % 1 else 1)


def budgeted(samples: Floats, budget: float) -> Floats:
    """Return the part of the box in which the axes' shares of their extremes add up to at most the budget."""
    axes, ends, vertices = samples.shape[1], np.array([samples.min(axis=0), samples.max(axis=0)]), []
    whole, part = divmod(min(budget, axes), 1)
    for full in combinations(range(axes), int(whole)):
        for extra in [[each] for each in range(axes) if each not in full] if part else [[]]:
            moved = np.array([*full, *extra], dtype=int)
            for sides in product((0, 1), repeat=len(moved)):
                vertices.append(np.zeros(axes))
                vertices[-1][moved] = ends[list(sides), moved] * np.append(np.ones(len(full)), [part] * len(extra))
    return np.array(vertices)


class Hull(NamedTuple):
    """The diamond on the axes of the smallest ellipsoid around the samples."""

    centre: Floats
    #: One in each row. Flat samples have fewer than they have axes.
    semi_axes: Floats
    #: How far the diamond must be stretched to hold every sample.
    stretch: float

    @property
    def vertices(self) -> Floats:
        return self.centre + self.stretch * np.vstack([self.semi_axes, -self.semi_axes])

    def within(self, lowest: Floats, highest: Floats) -> Floats:
        """Return the vertices of its part in a box around the samples. Where that has too many, return its own."""
        count, axes = self.semi_axes.shape
        if not 1 < count == axes <= MOST_CUT_AXES:
            return self.vertices
        normals = np.array(list(product((-1, 1), repeat=axes))) @ np.linalg.inv(self.stretch * self.semi_axes).T
        normals, limits = (
            np.vstack([normals, np.eye(axes), -np.eye(axes)]),
            [1 + normals @ self.centre, highest, -lowest],
        )
        kept = np.isfinite(bounds := np.concatenate(limits))
        return vertices_of(normals[kept], bounds[kept], self.centre)


def hull(samples: Floats) -> Hull:
    """Find the ellipsoid by Khachiyan's iteration, with the away steps of Todd and Yildirim (2007)."""
    mean = samples.mean(axis=0)
    _, spreads, directions = np.linalg.svd(samples - mean, full_matrices=False)
    directions = directions[spreads > 1e-7 * spreads[0]]
    points, rank = (samples - mean) @ directions.T, len(directions)
    outer = _outermost(points)
    lifted, weights = np.column_stack([outer, np.ones(len(outer))]), np.full(len(outer), 1 / len(outer))
    for _ in range(_ELLIPSOID_ROUNDS):
        reach = np.einsum("ni,in->n", lifted, np.linalg.solve(lifted.T * weights @ lifted, lifted.T))
        far, near = reach.argmax(), np.where(weights > 0, reach, np.inf).argmin()
        if reach[far] < (rank + 1) * (1 + 1e-5):
            break
        moved = far if reach[far] + reach[near] >= 2 * (rank + 1) else near
        share = (reach[moved] - rank - 1) / ((rank + 1) * max(reach[moved] - 1, 1e-12))
        share = max(share, -weights[moved] / (1 - weights[moved]))
        weights *= 1 - share
        weights[moved] = max(weights[moved] + share, 0)
    centre = weights @ outer
    squares, axes = np.linalg.eigh(rank * ((outer - centre).T * weights) @ (outer - centre))
    stretch = (np.abs((points - centre) @ axes) / np.sqrt(squares)).sum(axis=1).max()
    return Hull(mean + centre @ directions, np.sqrt(squares)[:, None] * axes.T @ directions, float(stretch))


def corner_cut(samples: Floats) -> Floats:
    """Return the box less the largest simplex at each corner that holds no sample.

    In the legs' inverses the constraints are convex and the objective is concave. It is linearised again and again,
    so every iterate is valid, and the last is the best nearby.
    """
    lowest, widths, axes = samples.min(axis=0), np.ptp(samples, axis=0), samples.shape[1]
    corners = np.array(list(product((0, 1), repeat=axes)))
    distances = np.abs(_outermost((samples - lowest) / np.where(widths > 0, widths, 1)) - corners[:, None])
    cut, legs = np.flatnonzero(distances.sum(axis=2).min(axis=1) > 1e-3), np.zeros(corners.shape)
    if len(cut):
        inverse, slopes = cp.Variable((len(cut), axes)), cp.Parameter((len(cut), axes), nonneg=True)
        lengths = np.eye(len(corners))[:, cut] @ cp.inv_pos(inverse)
        rules = [distances[corner] @ inverse[row] >= 1 for row, corner in enumerate(cut)]
        across = np.arange(len(corners))[:, None] ^ (1 << np.arange(axes)[::-1])
        rules += [lengths[:, axis] + lengths[across[:, axis], axis] <= 1 for axis in range(axes)]
        problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(slopes, inverse))), rules)
        slopes.value = np.ones(inverse.shape)
        for _ in range(_LINEARISATIONS):
            problem.solve(cp.CLARABEL)
            if inverse.value is None:
                raise SolverError("the corners of the uncertainty set could not be cut; use controller.set=box")
            slopes.value = 1 / inverse.value
            if problem.value > inverse.size * (1 - 1e-6) and legs.any():
                break
            legs[cut] = slopes.value
        legs[cut] = (
            slopes.value * np.einsum("cna,ca->cn", distances[cut], inverse.value).min(axis=1).clip(max=1)[:, None]
        )
    points = corners[:, None] + np.eye(axes) * ((1 - 2 * corners) * legs)[:, None]
    return lowest + widths * points.reshape(-1, axes)


def vertices_of(normals: Floats, bounds: Floats, inside: Floats) -> Floats:
    """Return the vertices of `normals @ z <= bounds`, given a point well within it."""
    return distinct(HalfspaceIntersection(np.column_stack([normals, -bounds]), inside).intersections)


def distinct(points: Floats) -> Floats:
    """Return the points, along the first axis, that differ by more than rounding from all before them."""
    flat = points.reshape(len(points), -1)
    return points[np.sort(np.unique(np.round(flat / (np.abs(flat).max() or 1), 6), axis=0, return_index=True)[1])]


def holds(vertices: Floats, point: Floats) -> bool:
    """Return whether a point is a weighted mean of the vertices."""
    size = np.abs(vertices).max() or 1
    lifted = np.column_stack([vertices / size, np.ones(len(vertices))]).T
    return bool(nnls(lifted, np.append(point / size, 1), maxiter=100 * len(vertices))[1] < 1e-5)


def _outermost(points: Floats) -> Floats:
    """Return the points, without those within the others' convex hull where that is quick to find."""
    if points.shape[1] == 1:
        return np.array([points.min(axis=0), points.max(axis=0)])
    try:
        return points[ConvexHull(points).vertices] if points.shape[1] <= MOST_CUT_AXES else points
    except QhullError:  # they are flat
        return points
