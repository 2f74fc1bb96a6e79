"""`inspect`: what the reader makes of a file."""

from typing import Any

from gridahead.inputs.keys import tracks_keys, use
from gridahead.inputs.loading import LEARNING_KEYS, DataLike, as_source, unused_in_reading
from gridahead.results.inspection import Inspection
from gridcore.series import read_series


@tracks_keys
def inspect(data: DataLike, **keys: Any) -> Inspection:
    """Read a series, and say what it holds and what had to be assumed.

    Parameters
    ----------
    data
        A path, a glob, a DataFrame, a bundled set, or a mapping of the `data.*` keys.
    keys
        Further `data.*` keys, such as `timezone`.
    """
    source = as_source(data, **keys)
    learning = dict.fromkeys(set(LEARNING_KEYS) - {"data.kind"}, "it tells train what to learn")
    use("data", but=learning | unused_in_reading(source))
    return Inspection(read_series(source))
