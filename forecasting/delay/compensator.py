"""A trained compensator: for a whole recording at once, or sample by sample."""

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
from gridcore.errors import DataError, SettingsError
from gridcore.io.checkpoint import checkpoint_bytes

#: A duration like "80ms", or seconds: one number, or one for each signal.
Delay = Any
_FAST, _SLOW = 3, -1
#: An age counts as at most this many times the longest delay, since a long silence says nothing about the present.
_OLDEST = 3.0
_SIGNALS_AT_ONCE = 64

log = logging.getLogger("gridahead")


class DelayLayout(Settings):
    step_s: float
    #: The longest delay that it was trained for.
    delay_s: float
    is_gated: bool
    #: The recording's columns. One that was trained on simulated events has none, and takes any frequency.
    columns: tuple[str, ...] = ()
    units: dict[str, str] = {}  # noqa: RUF012
    #: For each column, or for all signals: a typical change in a step.
    scales: tuple[float, ...]
    #: For readings of a minute and longer, which are also told their level and the time of day: each one's range.
    ranges: tuple[tuple[float, float], ...] = ()

    @property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(round(self.step_s * 1e9))


class Inputs(NamedTuple):
    """Of shape (signals, steps, ...)."""

    #: Each sample or, where it is missing, the last one.
    held: Floats
    #: In steps.
    ages: Floats
    #: In each signal's `scale`, of shape (signals, 1).
    slopes: Floats
    extras: Floats
    scale: Floats


def _extras(layout: DelayLayout, held: Floats, ages: Floats, growth: Floats, moments: Any) -> Floats:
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
    """`samples` have the shape (signals, steps), and NaN where none came. `moments` are theirs, in nanoseconds."""
    steps, is_there = np.arange(samples.shape[1]), ~np.isnan(samples)
    last = np.maximum.accumulate(np.where(is_there, steps, 0), axis=1)
    held = np.take_along_axis(samples, last, axis=1)
    stamps = np.take_along_axis(steps - np.broadcast_to(ages_s, samples.shape) / layout.step_s, last, axis=1)
    ages = np.minimum(steps - stamps, _OLDEST * layout.delay_s / layout.step_s)
    scale = np.resize(layout.scales, len(samples))[:, None]
    slopes = np.nan_to_num(changes(held, stamps, lagged(held), lagged(stamps, 1.0))) / scale[..., None]
    return Inputs(held, ages, slopes, _extras(layout, held, ages, np.diff(ages, prepend=ages[:, :1]), moments), scale)


@dataclass(frozen=True, eq=False)
class Compensator:
    kind: ClassVar[str] = "compensator"

    layout: DelayLayout
    settings: DelaySettings
    network: DelayNetwork
    #: For a recording with dates: from its start to the end of the validation period.
    fitted: tuple[pd.Timestamp, pd.Timestamp] | None = None

    @classmethod
    def from_checkpoint(cls, content: Mapping[str, Any]) -> Self:
        layout, settings = DelayLayout(**content["layout"]), DelaySettings(**content["settings"])
        with torch.random.fork_rng(devices=[]):
            network = DelayNetwork(settings, has_context=bool(layout.ranges))
        network.load_state_dict(content["weights"])
        ends = content["fitted"]
        return cls(layout, settings, network.eval(), ends and (pd.Timestamp(ends[0]), pd.Timestamp(ends[1])))

    def to_bytes(self) -> bytes:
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
        """Return what a stream would, for samples of shape (steps,) or (steps, signals)."""
        self.require_step(step)
        table = _numbers(self.layout, samples, 1)
        moments = None if times is None else pd.DatetimeIndex(times).as_unit("ns").asi8
        inputs = prepared(self.layout, table.T, self.checked_delay(delay)[..., None], moments)
        estimates = self.estimates(inputs, inputs.ages[..., None])[..., 0]
        if gate := self.new_gate(len(estimates)):
            rates = inputs.slopes * inputs.scale[..., None] / self.layout.step_s
            is_open = [gate.step(own[:, _FAST], own[:, _SLOW]) for own in rates.swapaxes(0, 1)]
            estimates = np.where(np.transpose(is_open), estimates, inputs.held)
        return estimates.T.reshape(np.shape(samples))

    def estimates(self, inputs: Inputs, leads: Floats) -> Floats:
        """Return (signals, steps, leads): each signal so many steps after its held sample."""
        parts = (slice(first, first + _SIGNALS_AT_ONCE) for first in range(0, len(leads), _SIGNALS_AT_ONCE))
        slopes = np.concatenate([self.run(inputs.slopes[p], inputs.extras[p], leads[p])[0] for p in parts])
        return self.bounded(inputs.held[..., None] + slopes * leads * inputs.scale[..., None])

    def run(self, slopes: Floats, extras: Floats, leads: Floats, memory: Any = None) -> tuple[Floats, Any]:
        given = slopes, extras, leads * (self.layout.step_s / self.layout.delay_s)
        with torch.inference_mode():
            found, memory = self.network(*(torch.from_numpy(each.astype(np.float32)) for each in given), memory)
        return found.numpy(), memory

    def bounded(self, estimates: Floats) -> Floats:
        """A series that was never negative stays so."""
        if not self.layout.ranges:
            return estimates
        lowest = np.where(np.resize([low for low, _ in self.layout.ranges], len(estimates)) >= 0, 0, -np.inf)
        return np.maximum(estimates.T, lowest).T

    def new_gate(self, signals: int) -> Gate | None:
        own = self.settings
        return Gate(own.gate_on, own.gate_off, self.layout.step_s, signals) if self.layout.is_gated else None

    def require_step(self, step: Delay) -> None:
        if step is not None and not np.allclose(_seconds(step, "step"), self.layout.step_s, rtol=0.01, atol=0):
            given, own = (
                duration_text(pd.Timedelta(seconds=each)) for each in (_seconds(step, "step").max(), self.layout.step_s)
            )
            raise DataError(
                f"the samples are {given} apart, and the compensator was trained on {own}; "
                "resample them, or train at that step"
            )

    def checked_delay(self, delay: Delay) -> Floats:
        seconds = np.array(self.layout.delay_s) if delay is None else _seconds(delay, "delay")
        if seconds.max() > self.layout.delay_s * (1 + 1e-6):
            texts = (duration_text(pd.Timedelta(seconds=each)) for each in (seconds.max(), self.layout.delay_s))
            log.warning("a delay of %s is beyond the %s that the compensator was trained for", *texts)
        return seconds


class Stream:
    """Takes one sample of each signal at every step, and keeps what it needs of the past."""

    def __init__(self, compensator: Compensator, delay_s: Floats) -> None:
        self._own, self._delay_s, self._steps, self._memory = compensator, delay_s, 0, None
        self._ages: Floats = np.zeros(0)

    def step(self, sample: Any, age: Delay = None, *, time: Any = None) -> Any:
        """Return the estimate of the present, in the sample's shape. NaN stands for a sample that did not come.

        `age` is for a sample whose delay is known, and `time` is when a reading's interval began.
        """
        own, layout, steps = self._own, self._own.layout, self._steps
        values = _numbers(layout, sample, 0)[0]
        ages_s = self._delay_s if age is None else _seconds(age, "age")
        stamps = steps - np.broadcast_to(ages_s, np.shape(sample)).ravel() / layout.step_s
        if not steps:
            self._begin(values, stamps)
        elif len(values) != len(self._scale):
            raise DataError(f"this stream began with {len(self._scale)} signals, and now gets {len(values)}")
        length, is_missing = self._held.shape[1], np.isnan(values)
        held = np.where(is_missing, self._held[:, (steps - 1) % length], values)
        if steps:
            stamps = np.where(is_missing, self._stamps[:, (steps - 1) % length], stamps)
        rows = (steps - LAGS) % length
        slopes = changes(held, stamps, self._held[:, rows], self._stamps[:, rows])
        slopes[np.isnan(slopes)] = 0
        ages = np.minimum(steps - stamps, _OLDEST * layout.delay_s / layout.step_s)[:, None]
        moments = None if time is None else pd.Timestamp(time).value
        extras = _extras(layout, held[:, None], ages, ages - (self._ages if steps else ages), moments)
        found, self._memory = own.run((slopes / self._scale)[:, None], extras, ages[..., None], self._memory)
        self._held[:, steps % length], self._stamps[:, steps % length] = held, stamps
        self._ages, self._steps = ages, steps + 1
        estimate = own.bounded(held + (found[:, 0] * ages * self._scale)[:, 0])
        if self._gate:
            is_open = self._gate.step(slopes[:, _FAST] / layout.step_s, slopes[:, _SLOW] / layout.step_s)
            estimate = np.where(is_open, estimate, held)
        return estimate.reshape(np.shape(sample))[()]

    def _begin(self, values: Floats, stamps: Floats) -> None:
        self._held, self._stamps = values[:, None].repeat(LAGS[-1], axis=1), stamps[:, None] + np.arange(-LAGS[-1], 0)
        self._scale, self._gate = (
            np.resize(self._own.layout.scales, len(values))[:, None],
            self._own.new_gate(len(values)),
        )


def _numbers(layout: DelayLayout, samples: Any, axes_of_time: int) -> Floats:
    """Return (steps, signals). Named columns are put into the order of training."""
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
