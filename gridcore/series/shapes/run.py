"""Values with their times, on the way from a sheet to the table."""

from dataclasses import dataclass, replace

import numpy as np

from gridcore.base.arrays import Floats, Ints
from gridcore.series.sheets.sheet import Sheet
from gridcore.series.timestamps.stamps import Stamps


@dataclass(frozen=True, eq=False)
class Run:
    """Columns that share their times, in the order of the file."""

    sheet: Sheet
    #: For each time, its row in the sheet.
    rows: Ints
    times: Ints
    stamps: Stamps
    values: dict[str, Floats]
    units: dict[str, str]

    def taken(self, chosen: np.ndarray | slice) -> "Run":
        values = {name: column[chosen] for name, column in self.values.items()}
        return replace(self, rows=self.rows[chosen], times=self.times[chosen], values=values)
