"""Limits on arrays of powers."""

from typing import Any

import numpy as np

from gridcore.base.arrays import Floats

#: Stands for no limit where limits are added up or subtracted.
UNLIMITED = 1e30


def clip(value: Any, lowest: Any, highest: Any) -> Floats:
    """Unlike numpy's, this is quick for small arrays."""
    return np.minimum(np.maximum(value, lowest), highest)
