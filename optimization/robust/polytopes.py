"""Polytopes that enclose samples of shape (samples, axes). Each is given by its vertices, of shape (vertices, axes).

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
    """Return the corners of the smallest axis-aligned box that holds the samples."""
    return np.array(list(product(*zip(samples.min(axis=0), samples.max(axis=0), strict=True))))


def least_budget(samples: Floats) -> float:
    """Return the smallest budget of uncertainty with which `budgeted` holds every sample."""
    extremes = np.where(samples > 0, samples.max(axis=0), samples.min(axis=0))
    return float((samples / np.where(extremes == 0, 1, extremes)).sum(axis=1).max())


def budget_vertex_count(axes: int, budget: float) -> int:
    """Return the number of vertices that `budgeted` gives, without building them."""
    budget = min(budget, axes)
    whole = int(budget)
    return math.comb(axes, whole) * 2**whole * (2 * (axes - whole) if budget % 1 else 1)


def budgeted(samples: Floats, budget: float) -> Floats:
    """Return the vertices of the box under a budget of uncertainty.

    Each coordinate counts as a share of the samples' extreme on its side of 0. The shares add up to at most `budget`.
    """
    axes = samples.shape[1]
    extremes = np.array([samples.min(axis=0), samples.max(axis=0)])
    whole, fraction = divmod(min(budget, axes), 1)
    vertices = []
    for at_extreme in combinations(range(axes), int(whole)):
        # One further axis takes the fraction of the budget, if there is any.
        choices = [[axis] for axis in range(axes) if axis not in at_extreme] if fraction else [[]]
        for partial in choices:
            moved = np.array([*at_extreme, *partial], dtype=int)
            shares = np.append(np.ones(len(at_extreme)), np.full(len(partial), fraction))
            for sides in product((0, 1), repeat=len(moved)):
                vertex = np.zeros(axes)
                vertex[moved] = extremes[list(sides), moved] * shares
                vertices.append(vertex)
    return np.array(vertices)


class Hull(NamedTuple):
    """The diamond (cross-polytope) on the semi-axes of the minimum-volume ellipsoid around the samples."""

    centre: Floats
    #: Of shape (rank, axes). The rank is below the number of axes if the samples lie in a subspace.
    semi_axes: Floats
    #: The factor by which the diamond must be enlarged to hold every sample.
    stretch: float

    @property
    def vertices(self) -> Floats:
        return self.centre + self.stretch * np.vstack([self.semi_axes, -self.semi_axes])

    def within(self, lowest: Floats, highest: Floats) -> Floats:
        """Return the vertices of the diamond's intersection with a box, whose bounds may be infinite.

        The diamond is returned uncut if it is flat, or has one axis or more than `MOST_CUT_AXES`.
        """
        count, axes = self.semi_axes.shape
        if not 1 < count == axes <= MOST_CUT_AXES:
            return self.vertices
        facets = np.array(list(product((-1, 1), repeat=axes))) @ np.linalg.inv(self.stretch * self.semi_axes).T
        normals = np.vstack([facets, np.eye(axes), -np.eye(axes)])
        bounds = np.concatenate([1 + facets @ self.centre, highest, -lowest])
        kept = np.isfinite(bounds)
        return vertices_of(normals[kept], bounds[kept], self.centre)


def hull(samples: Floats) -> Hull:
    """Return the diamond around the samples.

    Its ellipsoid is found by Khachiyan's iteration, with the away steps of Todd and Yildirim (2007).
    """
    mean = samples.mean(axis=0)
    _, spreads, directions = np.linalg.svd(samples - mean, full_matrices=False)
    directions = directions[spreads > 1e-7 * spreads[0]]
    points, rank = (samples - mean) @ directions.T, len(directions)
    outer = _outermost(points)
    lifted = np.column_stack([outer, np.ones(len(outer))])
    weights = np.full(len(outer), 1 / len(outer))
    for _ in range(_ELLIPSOID_ROUNDS):
        leverage = np.einsum("ni,in->n", lifted, np.linalg.solve(lifted.T * weights @ lifted, lifted.T))
        far, near = leverage.argmax(), np.where(weights > 0, leverage, np.inf).argmin()
        if leverage[far] < (rank + 1) * (1 + 1e-5):
            break
        moved = far if leverage[far] + leverage[near] >= 2 * (rank + 1) else near
        share = (leverage[moved] - rank - 1) / ((rank + 1) * max(leverage[moved] - 1, 1e-12))
        share = max(share, -weights[moved] / (1 - weights[moved]))
        weights *= 1 - share
        weights[moved] = max(weights[moved] + share, 0)
    centre = weights @ outer
    squares, axes = np.linalg.eigh(rank * ((outer - centre).T * weights) @ (outer - centre))
    stretch = (np.abs((points - centre) @ axes) / np.sqrt(squares)).sum(axis=1).max()
    return Hull(mean + centre @ directions, np.sqrt(squares)[:, None] * axes.T @ directions, float(stretch))


def corner_cut(samples: Floats) -> Floats:
    """Return the vertices of the box after cutting from each corner the largest simplex that holds no sample.

    A simplex is given by its legs along the box's edges. In the legs' inverses the constraints are convex and the
    objective is concave. The objective is linearised repeatedly, so every iterate is feasible, and the last is a
    local optimum.
    """
    lowest, widths, axes = samples.min(axis=0), np.ptp(samples, axis=0), samples.shape[1]
    corners = np.array(list(product((0, 1), repeat=axes)))
    distances = np.abs(_outermost((samples - lowest) / np.where(widths > 0, widths, 1)) - corners[:, None])
    cut = np.flatnonzero(distances.sum(axis=2).min(axis=1) > 1e-3)  # the corners at which no sample lies
    legs = np.zeros(corners.shape)
    if len(cut):
        inverse, slopes = cp.Variable((len(cut), axes)), cp.Parameter((len(cut), axes), nonneg=True)
        lengths = np.eye(len(corners))[:, cut] @ cp.inv_pos(inverse)
        constraints = [distances[corner] @ inverse[row] >= 1 for row, corner in enumerate(cut)]
        # The legs from the two ends of an edge must not overlap.
        across = np.arange(len(corners))[:, None] ^ (1 << np.arange(axes)[::-1])
        constraints += [lengths[:, axis] + lengths[across[:, axis], axis] <= 1 for axis in range(axes)]
        problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(slopes, inverse))), constraints)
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
    """Return whether a point lies in the convex hull of the vertices."""
    size = np.abs(vertices).max() or 1
    lifted = np.column_stack([vertices / size, np.ones(len(vertices))]).T
    return bool(nnls(lifted, np.append(point / size, 1), maxiter=100 * len(vertices))[1] < 1e-5)


def _outermost(points: Floats) -> Floats:
    """Return the points, without those within the others' convex hull where that is quick to find."""
    if points.shape[1] == 1:
        return np.array([points.min(axis=0), points.max(axis=0)])
    try:
        return points[ConvexHull(points).vertices] if points.shape[1] <= MOST_CUT_AXES else points
    except QhullError:  # the points lie in a subspace
        return points
