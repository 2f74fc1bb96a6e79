"""`forecast`: quantiles from trained checkpoints."""

import logging
from collections.abc import Sequence

import pandas as pd

from forecasting.features.schema import Layout
from forecasting.pipeline.checked_inputs import CheckedInputs
from forecasting.probabilistic.quantiles import Levels
from gridahead.inputs.checkpoints import Checkpoints, Trust, load_forecasters, use_trust
from gridahead.inputs.keys import tracks_keys, use
from gridahead.inputs.loading import (
    LEARNING_KEYS,
    DataLike,
    as_source,
    like_training,
    open_table,
    unused_in_reading,
    without_kind,
)
from gridahead.point_in_time.timeline import HISTORY, OLDEST_READING
from gridahead.results.forecasts import Forecasts
from gridcore.base.clock import Moment, duration_text, parse_moment, time_text
from gridcore.base.settings import Settings, validated
from gridcore.errors import CheckpointError, DataError, SettingsError, listing
from gridcore.series import SeriesTable
from gridcore.series.screening import screened

log = logging.getLogger("gridahead")


class _ForecastSettings(Settings):
    quantiles: Levels | None = None


@tracks_keys
def forecast(
    checkpoints: Checkpoints,
    data: DataLike | None = None,
    *,
    issued: Moment | None = None,
    quantiles: Sequence[float] | int | None = None,
    trust: Trust = (),
) -> Forecasts:
    """Forecast each checkpoint's series over its horizon.

    Parameters
    ----------
    checkpoints
        Files, or results of `train`.
    data
        As for `train`. It is read as the training data were, unless its keys say otherwise.
    issued
        The forecast sees the rows before this time, and starts at it. By default it follows the last reading.
    quantiles
        Any levels, or how many evenly spaced ones. By default those of the first checkpoint.
    trust
        The classes of your own networks that the checkpoints may import, like "my_networks.Small".
    """
    loaded = load_forecasters(checkpoints, trust)
    if not loaded:
        raise SettingsError("checkpoints is required, like checkpoints=[runs/pv/model.ckpt]")
    targets = [target for forecaster in loaded for target in forecaster.layout.target_names]
    if twice := [target for target in dict.fromkeys(targets) if targets.count(target) > 1]:
        raise CheckpointError(f"{listing(twice, 3)} has two forecasters; give only one")
    first = loaded[0]
    use_trust(checkpoints)
    source = without_kind(as_source(data))
    settled = dict.fromkeys(LEARNING_KEYS, "the checkpoint settles that")
    use("checkpoints", "data", "issued", "quantiles", but=settled | unused_in_reading(source))
    levels = validated(_ForecastSettings, {"quantiles": quantiles}).quantiles or first.levels
    table = open_table(like_training(source, first.source), first.layout.zone)
    forecasts, warnings = [], dict[tuple[str, str], str]()
    for forecaster in loaded:
        moment = issue_time(forecaster.layout, table, issued)
        measured = [target.name for target in forecaster.layout.targets if target.kind != "price"]
        believed = screened(table, measured, moment, moment - HISTORY, so_far=True)
        inputs = CheckedInputs(forecaster.layout, lambda _: table, moment)
        forecasts.append(inputs.forecast(forecaster, believed, pd.DatetimeIndex([moment]), levels))
        warnings |= believed.warnings
        warnings |= inputs.warnings(moment)
    for warning in warnings.values():
        log.warning("%s", warning)
    return Forecasts(forecasts, tuple(dict.fromkeys(flag for flag, _ in warnings)), tuple(warnings.values()))


def issue_time(layout: Layout, table: SeriesTable, issued: Moment | None) -> pd.Timestamp:
    """Return when a forecast starts: at `issued`, or else after the last reading."""
    table.require([*layout.target_names, *layout.known_names])
    measured = table.frame.index[table.frame[list(layout.target_names)].notna().any(axis=1)] + table.step
    if not len(measured) and (layout.history or issued is None):
        raise DataError(f"{table.name} holds no reading of {listing(layout.target_names, 3)}")
    if issued is None:
        # Readings that are finer than the model's step may end within one. The forecast starts with that step.
        into_step = pd.Timedelta(measured[-1].value - layout.origin) % layout.step
        moment = measured[-1] - into_step // table.step * table.step
    else:
        moment = parse_moment(issued, table.zone, "issued")
    seen = measured[measured <= moment]
    if layout.history and (not len(seen) or moment - seen[-1] > OLDEST_READING):
        raise DataError(
            f"no forecast can be issued at {time_text(moment)}: {table.name} has no reading in the "
            f"{duration_text(OLDEST_READING)} before it. Its readings end between {time_text(measured[0])} "
            f"and {time_text(measured[-1])}"
        )
    if layout.history and seen[-1] < moment:
        log.warning("the last reading is %s older than the forecast", duration_text(moment - seen[-1]))
    return moment
