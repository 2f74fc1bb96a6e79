"""`train model=delay_lstm`: trains a delay compensator for a system's channels, or for a recording."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from forecasting.delay.settings import DelaySettings
from forecasting.delay.training import in_the_loop, recording_errors, train_on_events, train_on_recording
from forecasting.features.split import SplitSettings, choose_split
from gridahead.report.dynamics import compensator_page
from gridahead.results.trained_compensator import TrainedCompensator
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR, duration_text
from gridcore.dynamics import System, Trace, draw_events, held_out
from gridcore.errors import SettingsError
from gridcore.series.recording import Recording

_TEST_EVENTS = 200
#: The frequency has settled once it stays within so many Hz.
SETTLING_BAND = 0.01
#: The share of a short recording that validates, and the share that tests.
_HELD_OUT_SHARE = 0.15
_SHOWN_SAMPLES = 600
_LONGEST_DELAY_STEPS = 200


def loop_figures(trace: Trace, first_steps: Floats) -> dict[str, float]:
    """Return how a closed loop did over its events, whose first load steps come at the seconds `first_steps`.

    `ce` and `median_ce` are the mean and the median compensation error in Hz s. `nadir` is the mean of the frequency's
    furthest deviation in Hz, and `settling_s` the mean time from the first load step until it has settled.
    """
    errors = trace.compensation_error.mean(axis=1)
    return {
        "ce": float(errors.mean()),
        "median_ce": float(np.median(errors)),
        "nadir": float(np.abs(trace.nadir).mean()),
        "settling_s": float(np.maximum(trace.settled_at(SETTLING_BAND) - first_steps, 0).mean()),
    }


def compensate_system(
    system: System,
    settings: DelaySettings,
    options: Mapping[str, Any],
    seed: int,
    folder: Path | None,
    resume: bool | None,
) -> TrainedCompensator:
    """Train on simulated events, and compare the closed loop with and without the compensator on unseen ones."""
    model, losses = train_on_events(system, settings, options, seed, folder, resume)
    events = draw_events(system, _TEST_EVENTS, held_out("test"))
    traces = {"model": in_the_loop(system, events, model), "uncompensated": in_the_loop(system, events, None)}
    test = pd.DataFrame({name: loop_figures(trace, events.times[:, 0]) for name, trace in traces.items()}).T
    # The example is the event at the upper quartile of the uncompensated error.
    shown = np.argsort(traces["uncompensated"].compensation_error.sum(axis=1))[3 * _TEST_EVENTS // 4]
    curves = {f"frequency, {name}": trace.true[shown, :, 0] for name, trace in traces.items()}
    example = pd.DataFrame(
        curves | {"estimate": traces["model"].used[shown, :, 0]}, system.step_s * np.arange(events.steps)
    )
    about = (
        f"In closed loop, over {_TEST_EVENTS} events. CE is the integral of the absolute error, in Hz s. "
        f"The nadir is in Hz, and settling is to within {SETTLING_BAND} Hz."
    )
    return TrainedCompensator(model, system.name, losses, test, about, example, render=compensator_page)


def compensate_recording(
    recording: Recording,
    delay: pd.Timedelta,
    split: SplitSettings,
    settings: DelaySettings,
    options: Mapping[str, Any],
    seed: int,
    folder: Path | None,
    resume: bool | None,
) -> TrainedCompensator:
    """Train a compensator to look `delay` ahead in a recording, and score it in open loop on the recording's end.

    A dated recording of a week or more is divided by `split`, and any other by its length.
    """
    count, step = len(recording.values), pd.Timedelta(seconds=recording.step_s)
    if not 0.5 <= delay / step <= _LONGEST_DELAY_STEPS:
        raise SettingsError(
            f"delay must be from 0.5 to {_LONGEST_DELAY_STEPS} steps; {recording.name} has {duration_text(step)}"
        )
    periods = None
    # The first row of the validation period, and that of the test period.
    rows = round((1 - 2 * _HELD_OUT_SHARE) * count), round((1 - _HELD_OUT_SHARE) * count)
    if recording.start is not None and count * step >= 7 * DAY:
        periods = choose_split(split, recording.start, recording.start + count * step, str(recording.start.tz), HOUR)
        rows = (periods.validation - recording.start) // step, (periods.test - recording.start) // step
    elif split.validation or split.test:
        raise SettingsError("split: a recording of under a week is split by its length, into 70, 15 and 15 %")
    model, losses = train_on_recording(recording, delay.total_seconds(), rows, settings, options, seed, folder, resume)
    if recording.start is not None:
        model = replace(model, fitted=(recording.start, recording.start + rows[1] * step))
    errors = recording_errors(recording, slice(rows[1], None), model)
    if np.isnan(errors["model"]).all():
        raise SettingsError("split: the test period holds no two readings that are the delay apart")
    scores = {
        name: {"mae": np.nanmean(np.abs(error)), "rmse": np.sqrt(np.nanmean(error**2))}
        for name, error in errors.items()
    }
    held = recording.values[rows[1] :, 0][:_SHOWN_SAMPLES]
    true = held - errors["uncompensated"][:_SHOWN_SAMPLES, 0]
    curves = {"true": true, "uncompensated": held, "estimate": true + errors["model"][:_SHOWN_SAMPLES, 0]}
    example = pd.DataFrame(curves, recording.step_s * np.arange(len(held)))
    about = f"Errors at a delay of {duration_text(delay)}, in the columns' own units and without a gate."
    return TrainedCompensator(
        model, recording.name, losses, pd.DataFrame(scores).T, about, example, periods, render=compensator_page
    )
