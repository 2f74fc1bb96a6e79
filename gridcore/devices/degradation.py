"""A battery's wear by depth of discharge, after Xu et al. (2018), doi:10.1109/TPWRS.2017.2733339.

The capacity is cut into layers, one for each piece of the cycle-life curve. The cheapest that can be used is always
emptied, and filled, first. That charges each cycle that rainflow counting finds with the cost of its depth.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from gridcore.base.arrays import Floats


class Layers(NamedTuple):
    """The slices of a store's capacity, from the one that wears least. Both arrays have the shape (layers,)."""

    #: The size of each layer, as a share of the capacity.
    sizes: Floats
    #: The share of the battery's life that emptying each would use, if it held the whole capacity.
    slopes: Floats

    @classmethod
    def of(cls, cycle_life: Mapping[float, float]) -> Self:
        """Return the layers for a number of cycles by depth of discharge.

        They follow the lower convex hull of the life that one cycle uses. Its last slope goes on to a depth of 1.
        """
        hull = [(0.0, 0.0)]

        def slope(first: tuple[float, float], second: tuple[float, float]) -> float:
            return (second[1] - first[1]) / (second[0] - first[0])

        for point in sorted((depth, 1 / cycles) for depth, cycles in cycle_life.items()):
            while len(hull) > 1 and slope(hull[-2], hull[-1]) >= slope(hull[-1], point):
                hull.pop()
            hull.append(point)
        depths, used = np.transpose(hull)
        return cls(np.diff([*depths[:-1], 1.0]), np.diff(used) / np.diff(depths))

    def life_used(self, depth: float) -> float:
        """Return the share of the life that one cycle of this depth takes."""
        return float(refilled(0 * self.sizes, self.sizes, np.array(depth)) @ self.slopes)


def refilled(held: Floats, sizes: Floats, soc: Floats) -> Floats:
    """Return what the layers, along the last axis, hold once their sum has moved from `held` to `soc`.

    All values are shares of the capacity. The first layers are filled first, and emptied first.
    """
    held = np.minimum(held, sizes)
    change = soc[..., None] - held.sum(axis=-1, keepdims=True)
    movable = np.where(change > 0, sizes - held, held)
    return held + np.sign(change) * np.clip(np.abs(change) - (movable.cumsum(axis=-1) - movable), 0, movable)
