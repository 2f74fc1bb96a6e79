"""What a model knows about its series: names, kinds, units and scales, all taken from the training period."""

import pandas as pd

from gridcore.base.settings import Settings
from gridcore.errors import CheckpointError
from gridcore.series import SeriesTable
from gridcore.series.source import Kind

#: Below this share of its peak, a PV plant counts as dark.
DARK = 1e-3


class Target(Settings):
    name: str
    kind: Kind
    peak: float
    mean: float
    deviation: float
    never_negative: bool
    #: The steps of the UTC day that were always dark. They stand in where recent history is missing.
    dark_steps: tuple[int, ...] = ()
    #: A PV plant's latitude and longitude.
    coordinates: tuple[float, float] | None = None


class KnownInput(Settings):
    """One input of the network that is available ahead."""

    #: For each target, the column that serves it, or "". A shared input names the same column for all.
    columns: tuple[str, ...]
    #: For a wind speed, the columns of the second of its two parts.
    across: tuple[str, ...] = ()
    mean: tuple[float, ...]
    deviation: tuple[float, ...]
    #: Someone else's forecast of the target itself, which is then scaled like it.
    is_forecast: bool

    @property
    def is_shared(self) -> bool:
        return len(set(self.columns)) == 1


class Columns(Settings):
    """What every kind of model knows about its series."""

    targets: tuple[Target, ...]
    units: dict[str, str]
    zone: str
    step_s: float

    @property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(seconds=self.step_s).as_unit("ns")

    @property
    def target_names(self) -> tuple[str, ...]:
        return tuple(target.name for target in self.targets)

    def unit_factor(self, table: SeriesTable, column: str) -> float:
        """Return what turns the rates of a table's column into the units that the model was trained in."""
        have, want = table.units.get(column), self.units.get(column)
        factor = table.factor_to(column, want, self.step)
        if factor is None:
            raise CheckpointError(f'"{column}" is in {have} in {table.name}, but the model was trained on {want}')
        return factor


class Layout(Columns):
    known: tuple[KnownInput, ...]
    #: A moment at which a step begins, in nanoseconds.
    origin: int
    horizon_steps: int
    #: Whether forecasts may use recent readings, or only known inputs and the calendar.
    history: bool
    #: The zone whose clock and week the loads follow.
    clock: str
    holidays: tuple[str, ...]
    #: Known inputs that mark holidays.
    holiday_columns: tuple[str, ...]
    #: Whether training saw every season, so that the day of the year may be an input.
    has_seasons: bool
    #: For each target, the weights of the others by how much their surprises resemble its own.
    neighbours: tuple[tuple[float, ...], ...]

    @property
    def known_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for known in self.known for column in known.columns if column))
