"""A trained delay compensator, which estimates a signal's present value from samples that arrive late.

The method follows Shen et al. (2023), doi:10.3389/fenrg.2023.1271738.
"""

import datetime as dt
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import torch

from forecasting.delay.gate import Gate
from forecasting.delay.network import LAGS, DelayNetwork, changes, lagged
from forecasting.delay.settings import DelaySettings
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, duration_text, parse_duration
from gridcore.base.settings import Settings
from gridcore.errors import DataError, SettingsError, listing
from gridcore.io.checkpoint import checkpoint_bytes

#: A duration like "80ms", or seconds: one number, or one for each signal.
Delay = Any
#: The positions in `LAGS` of the short and the long span over which the gate reads the rate of change.
_FAST, _SLOW = 3, -1
#: An age counts as at most this many times the longest delay, since a long silence says nothing about the present.
_OLDEST = 3.0
_SIGNALS_AT_ONCE = 64

log = logging.getLogger("gridahead")


class DelayLayout(Settings):
    """The signals, the sampling step and the delay that a compensator was trained on."""

    step_s: float
    #: The longest delay that it was trained for.
    delay_s: float
    #: Whether it compensates only during an event, and otherwise passes samples on unchanged.
    is_gated: bool
    #: The recording's columns. One that was trained on simulated events has none, and takes any frequency.
    columns: tuple[str, ...] = ()
    units: dict[str, str] = {}  # noqa: RUF012
    #: The mean absolute change in a step, for each column or one for all signals.
    scales: tuple[float, ...]
    #: Each column's lowest and highest value in training. Only readings of a minute and longer have them, and for those
    #: the network also sees the level and the time of day.
    ranges: tuple[tuple[float, float], ...] = ()

    @property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(round(self.step_s * 1e9))


class Inputs(NamedTuple):
    """The features that a compensator's network reads from delayed samples."""

    #: (signals, steps): each sample or, where it is missing, the last one.
    held: Floats
    #: (signals, steps): how old the held sample is, in steps.
    ages: Floats
    #: (signals, steps, lags): the change per step over each lag, in units of `scale`.
    slopes: Floats
    #: (signals, steps, features): the age, its growth, and any level and time of day.
    extras: Floats
    #: (signals, 1): each signal's typical change in a step.
    scale: Floats


def _extras(layout: DelayLayout, held: Floats, ages: Floats, growth: Floats, moments: Any) -> Floats:
    """Return `Inputs.extras`. `growth` is the change of the age since the step before, in steps."""
    parts = [ages * layout.step_s / layout.delay_s, np.tanh(growth)]
    if layout.ranges:
        if moments is None:
            raise SettingsError("this compensator reads the time of day; give the time of each sample")
        low, high = np.resize(layout.ranges, (len(held), 2)).T[..., None]
        angle = 2 * np.pi * (np.asarray(moments) % DAY.value) / DAY.value + 0 * held
        parts += [
            2 * (held - low) / np.maximum(high - low, 1e-30) - 1,
            np.sin(angle),
            np.cos(angle),
            np.sin(2 * angle),
            np.cos(2 * angle),
        ]
    return np.nan_to_num(np.stack(parts, axis=-1))


def prepared(layout: DelayLayout, samples: Floats, ages_s: Floats, moments: Any = None) -> Inputs:
    """Return the network's inputs for `samples` of shape (signals, steps), which are NaN where none came.

    `ages_s` is how old they are on arrival, and `moments` are their times in nanoseconds since 1970.
    """
    steps = np.arange(samples.shape[1])
    is_there = ~np.isnan(samples)
    last = np.maximum.accumulate(np.where(is_there, steps, 0), axis=1)
    held = np.take_along_axis(samples, last, axis=1)
    stamps = np.take_along_axis(steps - np.broadcast_to(ages_s, samples.shape) / layout.step_s, last, axis=1)
    ages = np.minimum(steps - stamps, _OLDEST * layout.delay_s / layout.step_s)
    scale = np.resize(layout.scales, len(samples))[:, None]
    slopes = np.nan_to_num(changes(held, stamps, lagged(held), lagged(stamps, 1.0))) / scale[..., None]
    growth = np.diff(ages, prepend=ages[:, :1])
    return Inputs(held, ages, slopes, _extras(layout, held, ages, growth, moments), scale)


@dataclass(frozen=True, eq=False)
class Compensator:
    """Estimates the present value of delayed signals: sample by sample with `stream`, or at once with `compensate`."""

    kind: ClassVar[str] = "compensator"

    layout: DelayLayout
    settings: DelaySettings
    network: DelayNetwork
    #: For a recording with dates: from its start to the end of the validation period.
    fitted: tuple[pd.Timestamp, pd.Timestamp] | None = None

    def __repr__(self) -> str:
        layout = self.layout
        return (
            f"<Compensator: for {listing(layout.columns, 3) or 'a frequency'}, up to "
            f"{duration_text(pd.Timedelta(seconds=layout.delay_s))} late at steps of {duration_text(layout.step)}>"
        )

    @classmethod
    def from_checkpoint(cls, content: Mapping[str, Any]) -> Self:
        layout, settings = DelayLayout(**content["layout"]), DelaySettings(**content["settings"])
        with torch.random.fork_rng(devices=[]):
            network = DelayNetwork(settings, has_context=bool(layout.ranges))
        network.load_state_dict(content["weights"])
        ends = content["fitted"]
        return cls(layout, settings, network.eval(), ends and (pd.Timestamp(ends[0]), pd.Timestamp(ends[1])))

    def to_bytes(self) -> bytes:
        """Return the content of its checkpoint file."""
        content = {
            "layout": self.layout.model_dump(mode="json"),
            "settings": self.settings.model_dump(mode="json"),
            "weights": dict(self.network.state_dict()),
            "fitted": self.fitted and [moment.isoformat() for moment in self.fitted],
        }
        return checkpoint_bytes(self.kind, content)

    def stream(self, delay: Delay = None, *, step: Delay = None) -> "Stream":
        """Return a fresh stream. `delay` is by default the longest one trained for, and `step` is checked if given."""
        self.require_step(step)
        return Stream(self, self.checked_delay(delay))

    def compensate(self, samples: Any, delay: Delay = None, *, step: Delay = None, times: Any = None) -> Floats:
        """Return the estimates that a stream would give, for samples of shape (steps,) or (steps, signals).

        A compensator for readings of a minute and longer needs the `times` at which their intervals began.
        """
        self.require_step(step)
        table = _numbers(self.layout, samples, 1)
        moments = None if times is None else pd.DatetimeIndex(times).as_unit("ns").asi8
        inputs = prepared(self.layout, table.T, self.checked_delay(delay)[..., None], moments)
        estimates = self.estimates(inputs, inputs.ages[..., None])[..., 0]
        if gate := self.new_gate(len(estimates)):
            rates = inputs.slopes * inputs.scale[..., None] / self.layout.step_s
            is_open = [gate.step(step_rates[:, _FAST], step_rates[:, _SLOW]) for step_rates in rates.swapaxes(0, 1)]
            estimates = np.where(np.transpose(is_open), estimates, inputs.held)
        return estimates.T.reshape(np.shape(samples))

    def estimates(self, inputs: Inputs, leads: Floats) -> Floats:
        """Return each signal's estimates at `leads` steps after its held sample, without the gate.

        `leads` and the result have the shape (signals, steps, leads).
        """
        parts = (slice(first, first + _SIGNALS_AT_ONCE) for first in range(0, len(leads), _SIGNALS_AT_ONCE))
        slopes = np.concatenate([self.run(inputs.slopes[p], inputs.extras[p], leads[p])[0] for p in parts])
        return self.bounded(inputs.held[..., None] + slopes * leads * inputs.scale[..., None])

    def run(self, slopes: Floats, extras: Floats, leads: Floats, memory: Any = None) -> tuple[Floats, Any]:
        """Return the network's mean change per step over `leads`, in units of the scale, and its recurrent state."""
        given = slopes, extras, leads * (self.layout.step_s / self.layout.delay_s)
        with torch.inference_mode():
            found, memory = self.network(*(torch.from_numpy(array.astype(np.float32)) for array in given), memory)
        return found.numpy(), memory

    def bounded(self, estimates: Floats) -> Floats:
        """Return the estimates (signals, ...), clipped at 0 for readings that were never negative in training."""
        if not self.layout.ranges:
            return estimates
        lowest = np.where(np.resize([low for low, _ in self.layout.ranges], len(estimates)) >= 0, 0, -np.inf)
        return np.maximum(estimates.T, lowest).T

    def new_gate(self, signals: int) -> Gate | None:
        """Return a closed gate for this many signals, or None if the compensator is always on."""
        if not self.layout.is_gated:
            return None
        return Gate(self.settings.gate_on, self.settings.gate_off, self.layout.step_s, signals)

    def require_step(self, step: Delay) -> None:
        """Raise a `DataError` if a given step differs from the trained one by more than 1 %."""
        if step is not None and not np.allclose(_seconds(step, "step"), self.layout.step_s, rtol=0.01, atol=0):
            given = duration_text(pd.Timedelta(seconds=_seconds(step, "step").max()))
            trained = duration_text(pd.Timedelta(seconds=self.layout.step_s))
            raise DataError(
                f"the samples are {given} apart, and the compensator was trained on {trained}; "
                "resample them, or train at that step"
            )

    def checked_delay(self, delay: Delay) -> Floats:
        """Return a delay in seconds, by default the longest one trained for. A longer one logs a warning."""
        seconds = np.array(self.layout.delay_s) if delay is None else _seconds(delay, "delay")
        if seconds.max() > self.layout.delay_s * (1 + 1e-6):
            given = duration_text(pd.Timedelta(seconds=seconds.max()))
            trained = duration_text(pd.Timedelta(seconds=self.layout.delay_s))
            log.warning("a delay of %s is beyond the %s that the compensator was trained for", given, trained)
        return seconds


class Stream:
    """A compensator that runs in real time. It takes one sample of each signal at every step."""

    def __init__(self, compensator: Compensator, delay_s: Floats) -> None:
        self._compensator, self._delay_s = compensator, delay_s
        self._steps = 0
        self._memory = None
        self._ages: Floats = np.zeros(0)

    def step(self, sample: Any, age: Delay = None, *, time: Any = None) -> Any:
        """Return the estimate of the present, in the sample's shape. NaN stands for a sample that did not come.

        `age` is for a sample whose delay is known, and `time` is when a reading's interval began.
        """
        layout, steps = self._compensator.layout, self._steps
        values = _numbers(layout, sample, 0)[0]
        ages_s = self._delay_s if age is None else _seconds(age, "age")
        stamps = steps - np.broadcast_to(ages_s, np.shape(sample)).ravel() / layout.step_s
        if not steps:
            self._begin(values, stamps)
        elif len(values) != len(self._scale):
            raise DataError(f"this stream began with {len(self._scale)} signals, and now gets {len(values)}")
        length = self._held.shape[1]
        is_missing = np.isnan(values)
        held = np.where(is_missing, self._held[:, (steps - 1) % length], values)
        if steps:
            stamps = np.where(is_missing, self._stamps[:, (steps - 1) % length], stamps)
        rows = (steps - LAGS) % length
        slopes = changes(held, stamps, self._held[:, rows], self._stamps[:, rows])
        slopes[np.isnan(slopes)] = 0
        ages = np.minimum(steps - stamps, _OLDEST * layout.delay_s / layout.step_s)[:, None]
        moments = None if time is None else pd.Timestamp(time).value
        extras = _extras(layout, held[:, None], ages, ages - (self._ages if steps else ages), moments)
        found, self._memory = self._compensator.run(
            (slopes / self._scale)[:, None], extras, ages[..., None], self._memory
        )
        self._held[:, steps % length], self._stamps[:, steps % length] = held, stamps
        self._ages = ages
        self._steps = steps + 1
        estimate = self._compensator.bounded(held + (found[:, 0] * ages * self._scale)[:, 0])
        if self._gate:
            is_open = self._gate.step(slopes[:, _FAST] / layout.step_s, slopes[:, _SLOW] / layout.step_s)
            estimate = np.where(is_open, estimate, held)
        return estimate.reshape(np.shape(sample))[()]

    def _begin(self, values: Floats, stamps: Floats) -> None:
        """Fill the ring buffers as if the signals had been constant before their first samples."""
        self._held = values[:, None].repeat(LAGS[-1], axis=1)
        self._stamps = stamps[:, None] + np.arange(-LAGS[-1], 0)
        self._scale = np.resize(self._compensator.layout.scales, len(values))[:, None]
        self._gate = self._compensator.new_gate(len(values))


def _numbers(layout: DelayLayout, samples: Any, axes_of_time: int) -> Floats:
    """Return the samples as (steps, signals). Named columns must be in the order of training.

    `axes_of_time` is 1 for a recording, and 0 for the samples of one step.
    """
    if layout.columns and isinstance(samples, pd.DataFrame if axes_of_time else pd.Series):
        names = list(samples.columns if axes_of_time else samples.index)
        if names != list(layout.columns):
            raise DataError(f"the compensator takes the columns {list(layout.columns)} in that order, not {names}")
    try:
        table = np.array(samples, dtype=float)
        table = table.reshape(len(table) if axes_of_time else 1, -1)
    except (TypeError, ValueError):
        raise DataError("samples must be numbers, with NaN for one that is missing") from None
    if len(layout.columns) > 1 and table.shape[1] != len(layout.columns):
        raise DataError(
            f"the compensator takes {len(layout.columns)} signals, {list(layout.columns)}, not {table.shape[1]}"
        )
    table[np.isinf(table)] = np.nan
    return table


def _seconds(value: Delay, key: str) -> Floats:
    try:
        seconds = np.asarray(
            parse_duration(value).value / 1e9 if isinstance(value, str | dt.timedelta) else value, dtype=float
        )
    except (TypeError, ValueError) as error:
        raise SettingsError(f"{key}: {error}") from None
    if not (seconds >= 0).all():
        raise SettingsError(f"{key}: must be seconds from 0 on, or a duration like 80ms")
    return seconds
