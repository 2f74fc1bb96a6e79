"""What a model knows about its series: names, kinds, units and scales, all taken from the training period."""

import pandas as pd
from pydantic import Field

from gridcore.base.settings import Settings
from gridcore.errors import CheckpointError
from gridcore.series import SeriesTable
from gridcore.series.source import Kind

#: Below this share of its peak, a PV plant counts as dark.
DARK = 1e-3
#: Up to this share of its peak, a device is off or on standby.
AT_REST = 2e-3


class Target(Settings):
    """A series to forecast, with its statistics in the training period. An energy per step counts as a mean power."""

    name: str
    kind: Kind
    #: The largest absolute value, the mean and the standard deviation, in the units of training.
    peak: float
    mean: float
    deviation: float
    never_negative: bool
    #: The steps of the UTC day that were always dark. They stand in where recent history is missing.
    dark_steps: tuple[int, ...] = ()
    #: A PV plant's latitude and longitude, in degrees north and east.
    coordinates: tuple[float, float] | None = None
    #: Whether it is off for much of the time, as a charger is. It is left out of the repr, which progress files hash.
    often_rests: bool = Field(False, repr=False)


class KnownInput(Settings):
    """An input whose values are known ahead of time, such as a weather forecast."""

    #: For each target, the column that serves it, or "". A shared input names the same column for all.
    columns: tuple[str, ...]
    #: For a wind speed, the columns of its northward component. `columns` then holds the eastward one.
    across: tuple[str, ...] = ()
    #: For each target, the mean and the standard deviation that the input is standardised with.
    mean: tuple[float, ...]
    deviation: tuple[float, ...]
    #: Whether it is an outside forecast of the target itself, which is then scaled like the target.
    is_forecast: bool

    @property
    def is_shared(self) -> bool:
        """Whether one column serves all targets."""
        return len(set(self.columns)) == 1


class Columns(Settings):
    """The targets, units, time zone and step that a forecaster or a generator was trained on."""

    targets: tuple[Target, ...]
    #: The unit of each column in training, where the data gave one.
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
        """Return the factor from the rates of a table's column to the unit that the model was trained in."""
        have, want = table.units.get(column), self.units.get(column)
        factor = table.factor_to(column, want, self.step)
        if factor is None:
            raise CheckpointError(f'"{column}" is in {have} in {table.name}, but the model was trained on {want}')
        return factor


class Layout(Columns):
    """All that defines a forecaster's inputs and outputs. It is stored in the checkpoint."""

    known: tuple[KnownInput, ...]
    #: A moment at which a step begins, in nanoseconds since 1970.
    origin: int
    horizon_steps: int
    #: Whether forecasts may use recent readings, or only known inputs and the calendar.
    history: bool
    #: The zone whose clock and week the loads follow.
    clock: str
    #: The regions whose public holidays count, such as "DE-BY".
    holidays: tuple[str, ...]
    #: Known inputs that mark holidays.
    holiday_columns: tuple[str, ...]
    #: Whether training saw every season, so that the day of the year may be an input.
    has_seasons: bool
    #: For each target, a weight for every other one, by how well their changes from day to day correlate.
    neighbours: tuple[tuple[float, ...], ...]
    #: For each target, what `stand_ins.typical_day` made of the end of its training. Older checkpoints have none. It
    #: is left out of the repr, of which progress files hold a hash.
    typical_days: tuple[tuple[float, ...], ...] = Field((), repr=False)

    @property
    def known_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for known in self.known for column in known.columns if column))
