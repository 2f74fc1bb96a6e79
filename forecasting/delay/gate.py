"""When a compensator is switched in."""

import numpy as np

from gridcore.base.arrays import Bools, Floats

_SMOOTHING_S, _HOLD_S, _ALERT_S = 0.3, 1.0, 60.0
#: While it is alert, the gate opens at this many times the rate at which it closes.
_ALERT_FACTOR = 4


class Gate:
    """Opens on a fast change of either sign, and closes once the smoothed change has been slow for a second.

    For a minute after that it opens far more readily, so that a loop which needs it does not swing up again.
    """

    def __init__(self, on: float, off: float, step_s: float, signals: int) -> None:
        self._on, self._off, self._step_s = on, off, step_s
        self._smoothed, self._calm_s = np.zeros(signals), np.full(signals, np.inf)

    def step(self, fast: Floats, slow: Floats) -> Bools:
        """Take the rates of change per second over a short and a long span, and return where it is open."""
        self._smoothed += min(self._step_s / _SMOOTHING_S, 1) * (np.abs(slow) - self._smoothed)
        threshold = np.where(self._calm_s < _HOLD_S, 1, _ALERT_FACTOR) * self._off
        is_moving = (np.abs(fast) > self._on) | (self._smoothed > threshold) & (self._calm_s < _ALERT_S)
        self._calm_s = np.where(is_moving, 0.0, self._calm_s + self._step_s)
        return self._calm_s < _HOLD_S
