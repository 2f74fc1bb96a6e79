"""Finding the step of a sequence of times, and removing the jitter of a logger's clock. All are in nanoseconds."""

import numpy as np

from gridcore.base.arrays import Ints
from gridcore.base.clock import DAY
from gridcore.series.sheets.cells import SECOND

_MINUTES = (1, 2, 3, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440)
_USUAL_STEPS = SECOND * np.array([1, 2, 5, 10, 15, 20, 30, *(60 * minutes for minutes in _MINUTES)])
#: A stamp may be off by this share of the step.
_JITTER = 0.1
#: This many equal distances in a row count as a different step, and not as a string of gaps.
_SUSTAINED = 20


def find_step(times: Ints) -> int | None:
    """Return the finest step that some stretch of the times keeps, or None if there is only one time."""
    distances = np.diff(np.sort(times)).astype(int)
    distances = distances[distances > 0]
    if not len(distances):
        return None
    lengths, counts = np.unique(distances, return_counts=True)
    step = int(lengths[counts.argmax()])
    if counts.max() < len(distances) / 2 or (DAY.value % step and step < 2 * DAY.value):
        typical = np.quantile(distances, 0.4)
        nearest = int(_USUAL_STEPS[np.abs(np.log(_USUAL_STEPS / typical)).argmin()])
        step = nearest if abs(typical - nearest) <= _JITTER * nearest else step
    sustained = np.unique(distances[_in_long_runs(distances)])
    finer = [
        int(length) for length in (*sustained, *lengths[counts >= max(0.2 * len(distances), 3)]) if step % length == 0
    ]
    return min([step, *finer])


def _in_long_runs(distances: Ints) -> np.ndarray:
    runs = np.cumsum(np.append(0, np.diff(distances) != 0))
    return np.bincount(runs)[runs] >= _SUSTAINED


def spans(times: Ints, step: int) -> Ints:
    """Return the length of the interval that starts at each of the sorted, distinct times.

    It is `step`, except in stretches of the data that keep a longer step.
    """
    result = np.full(len(times), step)
    distances = np.diff(times)
    if len(distances) and (coarse := (distances > step) & (distances <= DAY.value) & _in_long_runs(distances)).any():
        # A stretch's last row, and rows between two gaps in it, are as long as those before them.
        fine = np.append(distances == step, False)
        latest = np.maximum.accumulate(np.where(np.append(coarse, False) | fine, np.arange(len(times)), -1))
        first = int((coarse | fine[:-1]).argmax())
        result = np.minimum(distances[np.where(latest < 0, first, latest)], np.append(distances, DAY.value))
    return result


def snapped(times: Ints, step: int) -> tuple[Ints, int]:
    """Return the times, with those close to the grid moved onto it, and their constant offset from it, or 0."""
    residues, counts = np.unique(times % step, return_counts=True)
    commonest = int(residues[counts.argmax()])
    centred = (times - commonest + step // 2) % step - step // 2
    phase = (commonest + int(np.median(centred)) + step // 2) % step - step // 2
    is_exact = counts.max() > len(times) / 2
    if abs(phase) <= (min(_JITTER * step, 60 * SECOND) if is_exact else _JITTER * step):
        usual, phase = phase, 0
    else:
        usual = 0
        if not is_exact:
            resolution = min(step, 60 * SECOND)
            phase = round(phase / resolution) * resolution
    error = (times - phase + step // 2) % step - step // 2
    return np.where(np.abs(error) <= _JITTER * step, times - error, times), usual if is_exact else 0
