"""The gate that switches a delay compensator in during a disturbance, and out when the signal is calm."""

import numpy as np

from gridcore.base.arrays import Bools, Floats

_SMOOTHING_S, _HOLD_S, _ALERT_S = 0.3, 1.0, 60.0
#: While it is alert, the gate opens at this many times the rate at which it closes.
_ALERT_FACTOR = 4


class Gate:
    """Opens when a signal changes faster than `on`, and closes once its smoothed rate has been below `off` for 1 s.

    Both are in the signal's unit per second, such as Hz/s, and hold for either sign. For a minute after the last
    movement it opens far more readily, so that a control loop which needs it does not swing up again.
    """

    def __init__(self, on: float, off: float, step_s: float, signals: int) -> None:
        self._on, self._off, self._step_s = on, off, step_s
        self._smoothed = np.zeros(signals)
        #: The time since each signal last counted as moving.
        self._calm_s = np.full(signals, np.inf)

    def step(self, fast: Floats, slow: Floats) -> Bools:
        """Advance one step, and return for which signals the gate is open.

        `fast` and `slow` are the rates of change per second over a short and a long span, of shape (signals,).
        """
        self._smoothed += min(self._step_s / _SMOOTHING_S, 1) * (np.abs(slow) - self._smoothed)
        threshold = np.where(self._calm_s < _HOLD_S, 1, _ALERT_FACTOR) * self._off
        is_moving = (np.abs(fast) > self._on) | ((self._smoothed > threshold) & (self._calm_s < _ALERT_S))
        self._calm_s = np.where(is_moving, 0.0, self._calm_s + self._step_s)
        return self._calm_s < _HOLD_S
