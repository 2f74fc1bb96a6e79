"""Trains a delay compensator: on closed-loop events that are simulated anew for each epoch, or on a recording."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from forecasting.delay.compensator import Compensator, DelayLayout, Inputs, Stream, prepared
from forecasting.delay.network import DelayNetwork
from forecasting.delay.settings import DelaySettings
from forecasting.training.batch import Batch
from forecasting.training.loop import AveragingModule, fit
from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import HOUR
from gridcore.dynamics import Events, System, Trace, draw_events, held_out, simulate
from gridcore.errors import CaseError, DataError
from gridcore.series.recording import Recording
from gridcore.training.progress import Progress, progress_in

_VALIDATION_EVENTS = 96
#: A recording is learnt in stretches of so many samples, of which the first only warm up the recurrent state.
_STRETCH, _WARM_UP = 160, 16
_MOST_LEADS = 8
_LEAST_SAMPLES = 100
#: From this step on, the network also sees the level and the time of day.
_CLOCKED_STEP_S = HOUR.total_seconds() / 60


class DelayTask(NamedTuple):
    """Where a compensator's training examples come from, and how it is validated."""

    #: Returns the training sequences for an epoch, given the compensator so far.
    examples: Callable[[Compensator, np.random.Generator], Batch]
    #: Returns a compensator's error on the validation data.
    error: Callable[[Compensator], float]


class DelayModule(AveragingModule[DelayNetwork]):
    """Trains a compensator's network by minimising the weighted absolute error of its estimates."""

    def __init__(self, start: Compensator, task: DelayTask, seed: int) -> None:
        super().__init__(start.network, start.settings.batches_per_epoch, seed)
        self._layout, self._settings, self._task = start.layout, start.settings, task

    def _so_far(self) -> Compensator:
        """Return a compensator on the CPU with the averaged weights so far."""
        network = DelayNetwork(self._settings, has_context=self.averaged.has_context)
        network.load_state_dict(self.averaged.state_dict())
        return Compensator(self._layout, self._settings, network.float().eval())

    def new_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.network.parameters())

    def train_dataloader(self) -> DataLoader[Batch]:
        random = np.random.default_rng([self.seed, self.steps, 1, self.global_rank])
        examples = self._task.examples(self._so_far(), random)
        chosen = random.integers(len(examples["slopes"]), size=(self.batches_per_epoch, self._settings.batch_size))

        def batch(rows: Any) -> Batch:
            return {key: values[rows] for key, values in examples.items()}

        return DataLoader(list(chosen), batch_size=None, collate_fn=batch)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader[Batch]:
        # The task validates by itself, so the one batch holds nothing of use.
        return DataLoader([{"unused": torch.zeros(1)}], batch_size=None)  # type: ignore[arg-type]

    def training_step(self, batch: Batch, index: int) -> Tensor:
        self.set_learning_rate(self._settings.learning_rate)
        found, _ = self.network(batch["slopes"], batch["extras"], batch["leads"])
        return ((found * batch["leads"] - batch["wanted"]).abs() * batch["weights"]).mean()

    def validation_loss(self, batch: Batch) -> float:
        return self._task.error(self._so_far())


def _fit(
    layout: DelayLayout,
    settings: DelaySettings,
    task: DelayTask,
    options: Mapping[str, Any],
    seed: int,
    progress: Progress | None,
) -> tuple[Compensator, tuple[float, ...]]:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        start = Compensator(layout, settings, DelayNetwork(settings, has_context=bool(layout.ranges)))
        module = DelayModule(start, task, seed)
        return Compensator(layout, settings, fit(module, options, progress)), tuple(module.losses)


def _examples(
    layout: DelayLayout, inputs: Inputs, leads: Floats, true: Floats, weights: Floats | Bools
) -> dict[str, Floats]:
    """Return the network's inputs, the scaled changes that it should predict, and their weights in the loss.

    `leads`, in steps, and the `true` values at them have the shape (signals, steps, leads).
    """
    longest = layout.delay_s / layout.step_s
    wanted = (true - inputs.held[..., None]) / (inputs.scale[..., None] * longest)
    known: dict[str, Any] = {"wanted": np.nan_to_num(wanted), "weights": weights * ~np.isnan(wanted)}
    return {"slopes": inputs.slopes, "extras": inputs.extras, "leads": leads / longest, **known}


def _tensors(arrays: Mapping[str, Floats]) -> Batch:
    return {key: torch.tensor(values, dtype=torch.float32) for key, values in arrays.items()}


def in_the_loop(system: System, events: Events, compensator: Compensator | None, seed: int = 0) -> Trace:
    """Simulate frequency events in which the controllers read their delayed measurements through a compensator.

    With None, they act on the delayed samples as they are.
    """
    compensate = Stream(compensator, np.zeros(())).step if compensator else None
    return simulate(system, events, compensate, seed=seed)


def validation_events(system: System) -> Events:
    """Return the fixed events on which a system's compensators are validated."""
    return draw_events(system, _VALIDATION_EVENTS, held_out("validation"))


def train_on_events(
    system: System,
    settings: DelaySettings,
    options: Mapping[str, Any],
    seed: int,
    folder: Path | None = None,
    resume: bool | None = None,
) -> tuple[Compensator, tuple[float, ...]]:
    """Return the compensator with the lowest closed-loop error on the validation events, and that error by epoch.

    Progress is saved in `folder`, and `resume` says whether to go on from it.
    """
    if not system.listeners:
        raise CaseError(f'system "{system.name}" has no pv or storage with a kp or a ki, and so nothing to compensate')
    validation = validation_events(system)
    count = len(system.listeners)
    ranges = system.events.delay
    longest = ranges[1].total_seconds() if ranges else float(validation.delays[:, :count].max())
    if not longest:
        raise CaseError(f'system "{system.name}" has no delay; give its channels one, or set events.delay')
    typical = float(np.abs(np.diff(in_the_loop(system, validation.having(delays=0.0), None).true, axis=1)).mean())
    layout = DelayLayout(
        step_s=system.step_s, delay_s=longest, is_gated=settings.gate is not False, scales=(typical or 1,)
    )

    def examples(so_far: Compensator, random: np.random.Generator) -> Batch:
        events = draw_events(system, settings.events, random)
        trace = in_the_loop(system, events, so_far, int(random.integers(2**63)))
        samples, ages, true = (
            signals.swapaxes(1, 2).reshape(-1, events.steps) for signals in (trace.samples, trace.ages, trace.true)
        )
        inputs = prepared(layout, samples.astype(float), ages)
        # An event that swings counts more than a calm one, but not so much more that only it is learnt.
        weights = 1 / np.sqrt(1 + np.abs(inputs.slopes[..., -1:]).mean(axis=1, keepdims=True))
        return _tensors(_examples(layout, inputs, inputs.ages[..., None], true[..., None], weights))

    def error(so_far: Compensator) -> float:
        return float(in_the_loop(system, validation, so_far).compensation_error.mean())

    progress = progress_in(folder, resume, options, (system, settings, seed))
    return _fit(layout, settings, DelayTask(examples, error), options, seed, progress)


def train_on_recording(
    recording: Recording,
    delay_s: float,
    rows: tuple[int, int],
    settings: DelaySettings,
    options: Mapping[str, Any],
    seed: int,
    folder: Path | None = None,
    resume: bool | None = None,
) -> tuple[Compensator, tuple[float, ...]]:
    """Return the compensator that best looks `delay_s` ahead in a recording, and its validation error by epoch.

    `rows` are those at which the validation and the test period begin. `folder` and `resume` are as for
    `train_on_events`.
    """
    longest = delay_s / recording.step_s
    training = recording.values[: rows[0]]
    for name, part in (("training", training), ("validation", recording.values[slice(*rows)])):
        counts = (~np.isnan(part)).sum(axis=0)
        least = int(_LEAST_SAMPLES / (1 if name == "training" else 5) + 2 * longest)
        if counts.min() < least:
            raise DataError(
                f'too little data: "{recording.columns[counts.argmin()]}" has {counts.min()} samples in the {name} '
                f"period, and this delay needs {least}"
            )
    # Fast samples whose medians all lie within 1 of 50 or of 60 are taken as a grid frequency in Hz.
    is_frequency = bool((np.abs(np.abs(np.nanmedian(training, axis=0) - 55) - 5) < 1).all()) and recording.step_s < 1
    ranges = zip(np.nanmin(training, axis=0).tolist(), np.nanmax(training, axis=0).tolist(), strict=True)
    scales = np.nan_to_num(np.abs(np.diff(training, axis=0))).mean(axis=0)
    layout = DelayLayout(
        step_s=recording.step_s,
        delay_s=delay_s,
        is_gated=is_frequency if settings.gate is None else settings.gate,
        columns=recording.columns,
        units=dict(recording.units),
        scales=tuple(np.where(scales > 0, scales, 1.0)),
        ranges=tuple(ranges) if recording.step_s >= _CLOCKED_STEP_S and recording.start is not None else (),
    )
    moments = recording.moments
    leads = np.linspace(0, longest, min(int(np.ceil(longest - 1e-9)), _MOST_LEADS) + 1)[1:]

    def examples(_: Compensator, random: np.random.Generator) -> Batch:
        length = min(_STRETCH, rows[0])
        count = math.ceil(settings.batch_size * settings.batches_per_epoch / (4 * len(recording.columns)))
        parts = []
        for start in random.integers(rows[0] - length + 1, size=count):
            stretch = slice(start, start + length)
            samples = training[stretch].T
            # It learns every delay up to the longest, and all the steps that this leaves unknown.
            age = random.choice([*leads, longest, longest])
            times = None if moments is None else moments[stretch]
            inputs = prepared(layout, samples, np.array(age * layout.step_s), times)
            ahead = leads * age / longest
            weights = (np.arange(length) >= _WARM_UP)[:, None] * ~np.isnan(samples)[..., None]
            true = later(samples, ahead)
            parts.append(_examples(layout, inputs, np.broadcast_to(ahead, true.shape), true, weights))
        return _tensors({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})

    def error(so_far: Compensator) -> float:
        return float(np.nanmean(np.abs(recording_errors(recording, slice(*rows), so_far)["model"]) / layout.scales))

    described = layout, settings, seed, rows, recording.start
    progress = progress_in(folder, resume, options, described, recording.values[: rows[1]])
    return _fit(layout, settings, DelayTask(examples, error), options, seed, progress)


def later(samples: Floats, leads: Floats) -> Floats:
    """Return the values `leads` steps after each sample, of shape (signals, steps, leads).

    They are interpolated linearly between samples, and are NaN beyond the last one.
    """
    whole = np.floor(leads + 1e-9).astype(int)
    rest = np.maximum(leads - whole, 0)
    padded = np.pad(samples, ((0, 0), (0, int(leads.max()) + 2)), constant_values=np.nan)
    rows = np.arange(samples.shape[1])[:, None] + whole
    return padded[:, rows] + np.where(rest > 1e-9, rest * (padded[:, rows + 1] - padded[:, rows]), 0)


def recording_errors(recording: Recording, rows: slice, compensator: Compensator) -> dict[str, Floats]:
    """Return estimates minus true values at the longest delay, each of shape (steps, columns).

    "model" is the compensator without its gate, "uncompensated" the held sample, and "extrapolation" a straight line.
    """
    layout, samples, moments = compensator.layout, recording.values[rows].T, recording.moments
    inputs = prepared(layout, samples, np.array(layout.delay_s), None if moments is None else moments[rows])
    longest = layout.delay_s / layout.step_s
    true = np.where(np.isnan(samples), np.nan, later(samples, np.array([longest]))[..., 0])
    estimates = {
        "model": compensator.estimates(inputs, np.full((*samples.shape, 1), longest))[..., 0],
        "uncompensated": inputs.held,
        "extrapolation": compensator.bounded(inputs.held + longest * inputs.slopes[..., 1] * inputs.scale),
    }
    return {name: (estimate - true).T for name, estimate in estimates.items()}
