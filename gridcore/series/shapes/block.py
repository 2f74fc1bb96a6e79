"""Readings with their times: the form that data take between a sheet and the final table."""

from dataclasses import dataclass, replace

import numpy as np

from gridcore.base.arrays import Floats, Ints
from gridcore.series.sheets.sheet import Sheet
from gridcore.series.timestamps.stamps import Stamps


@dataclass(frozen=True, eq=False)
class ReadingBlock:
    """Columns of readings from one sheet that share their times, in the order of the file.

    A wide table gives one block, and a long table gives one for each series that it names.
    """

    sheet: Sheet
    #: For each time, its row in the sheet.
    rows: Ints
    #: In nanoseconds since 1970: on the file's clock at first, and in UTC after `place_in_time`.
    times: Ints
    #: The timestamps of the whole sheet, whose arrays are indexed by `rows`.
    stamps: Stamps
    #: The readings of each column, one for each time.
    values: dict[str, Floats]
    units: dict[str, str]

    def taken(self, chosen: np.ndarray | slice) -> "ReadingBlock":
        """Return the block with only the times that a mask, indices or a slice select."""
        values = {name: column[chosen] for name, column in self.values.items()}
        return replace(self, rows=self.rows[chosen], times=self.times[chosen], values=values)
