"""A trained forecaster: its checkpoint, and how it is run on a user's series."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import nn

from forecasting.features.panel import HISTORY, Panel, take
from forecasting.features.schema import Layout
from forecasting.features.windows import cut_windows
from forecasting.models.chronos import ChronosNetwork
from forecasting.models.cnn_lstm import QuantileNetwork, as_batch
from forecasting.models.custom import CustomNetwork, trusted_class
from forecasting.models.elm import ExtremeLearningMachine
from forecasting.models.ensemble import Ensemble
from forecasting.models.settings import (
    ChronosSettings,
    CustomSettings,
    ElmSettings,
    EnsembleSettings,
    ModelSettings,
    is_costly,
    model_settings,
)
from forecasting.pipeline.few_window_calibration import FewWindowCalibrator
from forecasting.probabilistic.calibration import RECENT_DAYS, Calibrator, groups_of
from forecasting.probabilistic.copula import PastErrors
from forecasting.probabilistic.quantiles import interpolation
from forecasting.training.distributed import gathered
from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, HOUR, duration_text, parse_zone, steps_between, time_text
from gridcore.base.units import rate_factor
from gridcore.errors import CheckpointError, DataError, SettingsError, listing
from gridcore.io.checkpoint import checkpoint_bytes
from gridcore.series import SeriesTable
from gridcore.uncertainty.forecast import Forecast

#: A batch holds about this many pairs of a window and a lead.
_ROWS_AT_ONCE = 2400
#: How far above its highest output so far a PV plant may be forecast, since its days grow.
_PV_GROWTH = 1.15

#: Returns the table that holds a column.
TableOf = Callable[[str], SeriesTable]


def build_panel(layout: Layout, table_of: TableOf, start: pd.Timestamp, stop: pd.Timestamp) -> Panel:
    """Return the panel for forecasts that are issued from `start` on and end by `stop`.

    It is in the model's units and steps, and begins early enough for the features and the calibration.
    """
    for column in layout.target_names:
        table = table_of(column)
        if layout.step % table.step:
            raise CheckpointError(
                f'"{column}" has steps of {duration_text(table.step)} in {table.name}, which do not add up to the '
                f"{duration_text(layout.step)} that the forecaster was trained on; train it on this series"
            )
    table = table_of(layout.target_names[0])
    origin = layout.origin + (table.start.value - layout.origin) % table.step.value
    first = (start - HISTORY - (RECENT_DAYS + 1) * DAY - 2 * layout.step).tz_convert(parse_zone(layout.zone))
    times = steps_between(first - pd.Timedelta((first.value - origin) % layout.step.value), stop, layout.step)

    def read(column: str) -> Floats:
        return layout.unit_factor(table_of(column), column) * table_of(column).rates(column, times, layout.step)

    return Panel(layout, times, read)


def new_network(settings: ModelSettings, layout: Layout, custom: type[nn.Module] | None = None) -> nn.Module:
    """Return an untrained network whose sizes fit the layout's windows. `custom` is the class of a user's own."""
    if isinstance(settings, EnsembleSettings):
        return Ensemble([new_network(member, layout) for member in settings.members], layout)
    start = pd.Timestamp("2020-01-01", tz="UTC")
    times = steps_between(start, start + HISTORY + 4 * layout.step, layout.step)
    empty = Panel(layout, times, lambda column: np.full(len(times), np.nan))
    example = as_batch(
        cut_windows(empty, issues=np.array([len(times) - 1]), sites=np.array([0]), leads=np.array([[0]]))
    )
    if isinstance(settings, CustomSettings):
        assert custom is not None, "settings may come from a file, so their target is never imported here"
        return CustomNetwork(custom, settings, example)
    if isinstance(settings, ElmSettings):
        return ExtremeLearningMachine(settings, example)
    if isinstance(settings, ChronosSettings):
        return ChronosNetwork(settings, example)
    return QuantileNetwork(settings, example)


def _stored_network(
    settings: ModelSettings, layout: Layout, weights: Mapping[str, Any], trust: Sequence[str | type]
) -> nn.Module:
    """Return a checkpoint's network with its weights."""
    if not isinstance(settings, CustomSettings):
        network = new_network(settings, layout)
        network.load_state_dict(weights)
        return network
    try:
        network = new_network(settings, layout, trusted_class(settings.target, trust))
        network.load_state_dict(weights)
    except SettingsError as error:
        raise CheckpointError(str(error)) from None
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        reason = " ".join(str(error).split())
        raise CheckpointError(
            f"it does not fit {settings.target} as that is now ({reason:.300}); restore the class, or train again"
        ) from None
    return network


def run_network(network: nn.Module, panel: Panel, issues: Ints, sites: Ints, leads: Ints) -> Floats:
    """Return uncalibrated quantiles at the knots, of shape (windows, leads, knots), in shares of the peak.

    `issues` and `sites` give each window's row and column in the panel. `leads` has the shape (windows, leads).
    """
    if isinstance(network, Ensemble):
        by_member = [run_network(member, panel, issues, sites, leads) for member in network.networks]
        return network.blend(np.array(by_member), sites, leads)
    size = max(_ROWS_AT_ONCE // leads.shape[1], 1)

    def run(first: int) -> Floats:
        part = slice(first, first + size)
        windows = panel, issues[part], sites[part], leads[part]
        batch = as_batch(cut_windows(*windows))
        if isinstance(network, ChronosNetwork):
            batch |= network.pretrained_inputs(*windows)
        with torch.inference_mode():
            return network(batch).numpy()

    return np.concatenate(gathered(run, range(0, len(issues), size)))


@dataclass(frozen=True, eq=False)
class Forecaster:
    """A trained model that forecasts quantiles of one or more series, with all that its checkpoint holds."""

    kind: ClassVar[str] = "forecaster"

    layout: Layout
    settings: ModelSettings
    network: nn.Module
    #: The quantile levels that it gives unless others are asked for.
    levels: tuple[float, ...]
    #: From the start of the training period to the end of the validation period.
    fitted: tuple[pd.Timestamp, pd.Timestamp]
    #: Its errors in the validation period, in shares of the peak. The copula of scenarios is fitted to them.
    validation_errors: PastErrors
    #: What `calibration.summarise` made of the validation period; None leaves the quantiles as they are.
    calibration: Floats | None
    #: The `data.*` keys that its series were read with.
    source: Mapping[str, Any]

    @property
    def member_weights(self) -> dict[str, float]:
        """An ensemble's weights by member, as means over sites and leads. Any other forecaster has none."""
        if not isinstance(self.settings, EnsembleSettings) or not isinstance(self.network, Ensemble):
            return {}
        names: list[str] = [member.name for member in self.settings.members]
        names = [name if names.count(name) == 1 else f"{name}.{number}" for number, name in enumerate(names)]
        return dict(zip(names, self.network.weights.mean(dim=(0, 1)).tolist(), strict=True))

    def __repr__(self) -> str:
        layout = self.layout
        return (
            f"<Forecaster: {self.settings.name} for {listing(layout.target_names, 3)}, "
            f"{duration_text(layout.horizon_steps * layout.step)} ahead at steps of {duration_text(layout.step)}, "
            f"fitted up to {self.fitted[1].date()}>"
        )

    @classmethod
    def from_checkpoint(cls, content: Mapping[str, Any], trust: Sequence[str | type] = ()) -> Self:
        """Return the forecaster of a checkpoint. `trust` has the classes of users' own networks that may be run."""
        layout, settings = Layout(**content["layout"]), model_settings(content["settings"])
        with torch.random.fork_rng(devices=[]):
            network = _stored_network(settings, layout, content["weights"], trust)
        first, last = map(pd.Timestamp, content["fitted"])
        errors = PastErrors(
            layout.target_names,
            issued=content["validation_issues"].numpy(),
            step=layout.step,
            errors=content["validation_errors"].float().numpy(),
            spreads=content["validation_spreads"].float().numpy(),
        )
        calibration = content["calibration"]
        return cls(
            layout=layout,
            settings=settings,
            network=network.eval(),
            levels=tuple(map(float, content["levels"])),
            fitted=(first, last),
            validation_errors=errors,
            calibration=None if calibration is None else calibration.numpy(),
            source=dict(content["source"]),
        )

    def to_bytes(self) -> bytes:
        """Return the content of its checkpoint file."""
        content = {
            "layout": self.layout.model_dump(mode="json"),
            "settings": self.settings.model_dump(mode="json"),
            "weights": dict(self.network.state_dict()),
            "fitted": [moment.isoformat() for moment in self.fitted],
            "validation_errors": torch.from_numpy(self.validation_errors.errors).half(),
            "validation_spreads": torch.from_numpy(self.validation_errors.spreads).half(),
            "validation_issues": torch.tensor(self.validation_errors.issued),
            "levels": list(self.levels),
            "calibration": None if self.calibration is None else torch.tensor(self.calibration),
            "source": dict(self.source),
        }
        return checkpoint_bytes(self.kind, content)

    def forecast(self, table: SeriesTable, issued: pd.DatetimeIndex, levels: Sequence[float] | None = None) -> Forecast:
        """Return the quantiles over the whole horizon for each issue time, in the table's units and zone."""
        layout = self.layout
        table.require([*layout.target_names, *layout.known_names])
        panel = build_panel(layout, lambda _: table, issued.min(), issued.max() + layout.horizon_steps * layout.step)
        issues = panel.times.get_indexer(issued)
        if (issues < 0).any():
            moment = issued[issues.argmin()]
            before = panel.times[panel.times.searchsorted(moment) - 1].tz_convert(moment.tz)
            raise DataError(
                f"a forecast cannot be issued at {time_text(moment)}, inside a step of "
                f"{duration_text(layout.step)}; that step begins at {time_text(before)}"
            )
        to_table = [
            1 / layout.unit_factor(table, name) / rate_factor(table.units.get(name), layout.step / HOUR)
            for name in layout.target_names
        ]
        levels = tuple(levels or self.levels)
        quantiles = Predictor(self, panel, levels).quantiles(issues, layout.horizon_steps)
        quantiles *= np.array(to_table, dtype=np.float32)[:, None, None]
        return Forecast(issued.tz_convert(parse_zone(table.zone)), layout.step, layout.target_names, levels, quantiles)


class Predictor:
    """Runs a forecaster on one panel, calibrates its quantiles and keeps them within physical bounds."""

    def __init__(self, forecaster: Forecaster, panel: Panel, levels: Sequence[float]) -> None:
        self._panel, self._levels = panel, np.array(levels)
        self._model = partial(run_network, forecaster.network, panel)
        self._calibrator = None
        #: The calibrated interpolation matrices of the day that was last asked for.
        self._matrices: dict[int, Floats] = {}
        if forecaster.calibration is not None:
            calibrator = FewWindowCalibrator if is_costly(forecaster.settings) else Calibrator
            self._calibrator = calibrator(panel, self._model, forecaster.calibration, forecaster.fitted[1].value)

    def quantiles(self, issues: Ints, steps: int, sites: Sequence[int] | None = None) -> Floats:
        """Return quantiles (issues, sites, steps, levels) in the units of training, for issue rows of the panel."""
        panel = self._panel
        chosen = np.arange(len(panel.peak)) if sites is None else np.array(sites)
        groups = groups_of(panel.layout, chosen[:, None], np.arange(steps))
        result = np.empty((len(issues), len(chosen), steps, len(self._levels)), dtype=np.float32)
        days = panel.moment(issues) // DAY.value
        for day in np.unique(days):
            of_day = np.flatnonzero(days == day)
            issue, site = np.repeat(issues[of_day], len(chosen)), np.tile(chosen, len(of_day))
            at_knots = self._model(issue, site, np.broadcast_to(np.arange(steps), (len(issue), steps)))
            at_knots = at_knots.reshape(len(of_day), len(chosen), steps, -1)
            adjusted = np.empty_like(result[of_day])
            for group in np.unique(groups):
                adjusted[:, groups == group] = at_knots[:, groups == group] @ self._matrix(int(day), group)
            result[of_day] = np.maximum.accumulate(adjusted, axis=3)  # rounding must not make equal quantiles cross
        lowest, highest = self._bounds(issues[:, None], chosen)
        np.clip(result, lowest[..., None, None], highest[..., None, None], out=result)
        result *= panel.peak[chosen, None, None].astype(np.float32)
        return result

    def _matrix(self, day: int, group: int) -> Floats:
        """Return the matrix (knots, levels) that turns the network's quantiles into the calibrated ones."""
        if self._calibrator is None:
            return interpolation(ndtri(self._levels))
        if day not in self._matrices:
            self._matrices = {day: interpolation(self._calibrator.scores(day, self._levels))}
        return self._matrices[day][group]

    def _bounds(self, issues: Ints, sites: Ints) -> tuple[Floats, Floats]:
        """Return the lowest and the highest possible value, each of shape (issues, sites), in shares of the peak."""
        panel, targets = self._panel, self._panel.layout.targets
        is_weekly = panel.is_weekly[sites]
        last_rows, columns = np.broadcast_arrays(issues - 1, sites)
        # A net load that never exported in training may do so in another season.
        has_exported = is_weekly & take(panel.was_negative, last_rows, columns).astype(bool)
        lowest = np.where(np.array([targets[site].never_negative for site in sites]) & ~has_exported, 0, -np.inf)
        # A device that switches, such as a charger, has a rating. Its far quantiles would lie at many times that.
        rests = np.array([targets[site].often_rests for site in sites]) & is_weekly
        recent = take(panel.highest, last_rows, columns) * np.where(panel.is_pv[sites] | rests, _PV_GROWTH, 1)
        highest = np.where(is_weekly & ~rests, np.inf, np.maximum(recent, 1))
        return lowest.astype(np.float32), highest.astype(np.float32)
