"""Lower and upper limits on arrays of powers."""

from typing import Any

import numpy as np

from gridcore.base.arrays import Floats

#: A finite stand-in for no limit. Unlike infinity, it gives no NaN when limits are subtracted.
UNLIMITED = 1e30


def clip(value: Any, lowest: Any, highest: Any) -> Floats:
    """Return `value` held between `lowest` and `highest`. It is faster than `np.clip` on small arrays."""
    return np.minimum(np.maximum(value, lowest), highest)
