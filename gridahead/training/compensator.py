"""`train model=delay_lstm`: a compensator for a system's channels, or for a recording."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from forecasting.delay.compensator import Compensator
from forecasting.delay.settings import DelaySettings
from forecasting.delay.training import in_the_loop, recording_errors, train_on_events, train_on_recording
from forecasting.features.split import Split, SplitSettings, choose_split
from gridahead.results.base import json_numbers
from gridahead.results.training import TrainingResult
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR, duration_text
from gridcore.dynamics import System, Trace, draw_events, held_out
from gridcore.errors import SettingsError
from gridcore.series.recording import Recording

_TEST_EVENTS = 200
#: The frequency has settled once it stays within so many Hz.
SETTLING_BAND = 0.01
_HELD_OUT_SHARE = 0.15
_SHOWN_SAMPLES = 600
_LONGEST_DELAY_STEPS = 200


@dataclass(frozen=True, eq=False)
class TrainedCompensator(TrainingResult):
    model: Compensator
    subject: str
    losses: tuple[float, ...]
    #: A row for the model and each rival. The first column is the error.
    test: pd.DataFrame
    about: str
    #: Some of the test period, by time: what was true, and what each made of it.
    example: pd.DataFrame
    split: Split | None = None

    @property
    def headline(self) -> str:
        errors, where = self.test.iloc[:, 0], "samples" if self.model.layout.columns else "events"
        if not errors["uncompensated"] > 0:
            return f"On unseen {where} the delay causes no error"
        share = 100 * errors["model"] / errors["uncompensated"]
        return f"On unseen {where} the compensator leaves {share:.0f} % of the delay's error"

    @property
    def metrics(self) -> dict[str, Any]:
        test = {name: json_numbers(row) for name, row in self.test.iterrows()}
        return {"delay_s": self.model.layout.delay_s, "test": test, **self.history(self.split, self.losses)}

    @property
    def resolved_settings(self) -> dict[str, Any]:
        settings = super().resolved_settings
        return settings if self.model.layout.columns else settings | {"data": None}

    def page(self) -> str:
        from gridahead.report.dynamics import compensator_page

        return compensator_page(self)


def loop_figures(trace: Trace, first_steps: Floats) -> dict[str, float]:
    """Return means over the events. `first_steps` are the times of their first load steps."""
    errors = trace.compensation_error.mean(axis=1)
    return {
        "ce": float(errors.mean()),
        "median_ce": float(np.median(errors)),
        "nadir": float(np.abs(trace.nadir).mean()),
        "settling_s": float(np.maximum(trace.settled_at(SETTLING_BAND) - first_steps, 0).mean()),
    }


def compensate_system(
    system: System, settings: DelaySettings, options: Mapping[str, Any], seed: int
) -> TrainedCompensator:
    model, losses = train_on_events(system, settings, options, seed)
    events = draw_events(system, _TEST_EVENTS, held_out("test"))
    traces = {"model": in_the_loop(system, events, model), "uncompensated": in_the_loop(system, events, None)}
    test = pd.DataFrame({name: loop_figures(trace, events.times[:, 0]) for name, trace in traces.items()}).T
    shown = np.argsort(traces["uncompensated"].compensation_error.sum(axis=1))[3 * _TEST_EVENTS // 4]
    curves = {f"frequency, {name}": trace.true[shown, :, 0] for name, trace in traces.items()}
    example = pd.DataFrame(
        curves | {"estimate": traces["model"].used[shown, :, 0]}, system.step_s * np.arange(events.steps)
    )
    about = (
        f"In closed loop, over {_TEST_EVENTS} events. CE is the integral of the absolute error, in Hz s. "
        f"The nadir is in Hz, and settling is to within {SETTLING_BAND} Hz."
    )
    return TrainedCompensator(model, system.name, losses, test, about, example)


def compensate_recording(
    recording: Recording,
    delay: pd.Timedelta,
    split: SplitSettings,
    settings: DelaySettings,
    options: Mapping[str, Any],
    seed: int,
) -> TrainedCompensator:
    count, step, periods = len(recording.values), pd.Timedelta(seconds=recording.step_s), None
    if not 0.5 <= delay / step <= _LONGEST_DELAY_STEPS:
        raise SettingsError(
            f"delay must be from 0.5 to {_LONGEST_DELAY_STEPS} steps; {recording.name} has {duration_text(step)}"
        )
    rows = round((1 - 2 * _HELD_OUT_SHARE) * count), round((1 - _HELD_OUT_SHARE) * count)
    if recording.start is not None and count * step >= 7 * DAY:
        periods = choose_split(split, recording.start, recording.start + count * step, str(recording.start.tz), HOUR)
        rows = (periods.validation - recording.start) // step, (periods.test - recording.start) // step
    elif split.validation or split.test:
        raise SettingsError("split: a recording of under a week is split by its length, into 70, 15 and 15 %")
    model, losses = train_on_recording(recording, delay.total_seconds(), rows, settings, options, seed)
    if recording.start is not None:
        model = replace(model, fitted=(recording.start, recording.start + rows[1] * step))
    errors = recording_errors(recording, slice(rows[1], None), model)
    if np.isnan(errors["model"]).all():
        raise SettingsError("split: the test period holds no two readings that are the delay apart")
    scores = {
        name: {"mae": np.nanmean(np.abs(own)), "rmse": np.sqrt(np.nanmean(own**2))} for name, own in errors.items()
    }
    held = recording.values[rows[1] :, 0][:_SHOWN_SAMPLES]
    true = held - errors["uncompensated"][:_SHOWN_SAMPLES, 0]
    curves = {"true": true, "uncompensated": held, "estimate": true + errors["model"][:_SHOWN_SAMPLES, 0]}
    example = pd.DataFrame(curves, recording.step_s * np.arange(len(held)))
    about = f"Errors at a delay of {duration_text(delay)}, in the columns' own units and without a gate."
    return TrainedCompensator(model, recording.name, losses, pd.DataFrame(scores).T, about, example, periods)
