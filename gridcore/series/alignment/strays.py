"""Rows that lie years from the others, as those of a logger that has lost its clock or of a mistyped date do."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridcore.base.clock import DAY
from gridcore.series.findings import Findings
from gridcore.series.shapes.block import ReadingBlock

LONGEST_GAP_YEARS = 5
#: A clock that was never set counts from 1970, or from 1969 west of Greenwich. This is the end of 1970, in days.
_UNSET_UNTIL = 365


def without_strays(blocks: Sequence[ReadingBlock], findings: Findings) -> Sequence[ReadingBlock]:
    """Return the blocks with only the largest group of rows that no gap of years divides, or refuse the others."""
    # Days, since the distance in nanoseconds can overflow.
    days = [block.times // DAY.value for block in blocks]
    distinct, counts = np.unique(np.concatenate(days), return_counts=True)
    firsts = np.append(0, np.flatnonzero(np.diff(distinct) > LONGEST_GAP_YEARS * 366) + 1)
    if len(firsts) == 1:
        return blocks
    lasts = np.append(firsts[1:], len(distinct)) - 1
    sizes = np.add.reduceat(counts, firsts) * (distinct[lasts] >= _UNSET_UNTIL)
    main = len(sizes) - 1 - int(sizes[::-1].argmax())
    first, last = distinct[firsts[main]], distinct[lasts[main]]
    strays = [(block_days < first) | (block_days > last) for block_days in days]
    block, row = next((block, int(stray.argmax())) for block, stray in zip(blocks, strays, strict=True) if stray.any())
    day, count = block.times[row] // DAY.value, sum(int(stray.sum()) for stray in strays)
    findings.bad_rows(
        f"{block.sheet.place(block.rows[row])}: {pd.Timestamp(block.times[row]):%Y-%m-%d %H:%M} lies "
        f"{max(first - day, day - last) / 365.25:.0f} years from the other rows, and the limit for a gap is "
        f"{LONGEST_GAP_YEARS} years",
        "correct or delete that row",
        count,
        # However many they are, it is clear which rows are the strays.
        total=2 * count + 1,
    )
    return [block.taken(~stray) for block, stray in zip(blocks, strays, strict=True) if not stray.all()]
