"""The classical rivals, each tuned for the same objective on the same events as the learned controllers."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, solve_discrete_are
from scipy.optimize import differential_evolution

from gridcore.base.arrays import Floats
from gridcore.dynamics import Events, Simulation, System
from gridcore.dynamics.linear import LinearModel, sampled
from gridcore.dynamics.simulation import Control
from rl.frequency.environment import Scales, score, secondary_of

#: From settings of shape (events, parameters) to a controller for one simulation.
Design = Callable[[Floats], Control]
_CANDIDATES_PER_PARAMETER = 6
#: Makes the load and the orders, which would stay for ever, fade slowly enough not to matter.
_FADING = 0.9995


def proportional_integral(system: System) -> tuple[Design, list[tuple[float, float]]]:
    """Each unit has gains of its own, and may hand its order over to the others. Limits do not wind it up."""
    scales, units = Scales.of(system), len(secondary_of(system).units)

    def design(settings: Floats) -> Control:
        kp, ki, leak = np.split(10.0**settings, 3, axis=1)
        before = np.zeros((len(settings), 1))

        def control(run: Simulation) -> Floats:
            nonlocal before
            error = run.samples[:, -1:] * scales.power / scales.frequency
            change, before = kp * (error - before) + ki * error, error
            return run.orders * (1 - leak) - change

        return control

    return design, [(-2.5, 0.5)] * units + [(-3.0, 0.0)] * units + [(-4.0, -0.3)] * units


def linear_quadratic(system: System) -> tuple[Design, list[tuple[float, float]]]:
    """A regulator on a Kalman filter's estimate of the state and the load. It knows the system's linear model."""
    scales, units = Scales.of(system), len(secondary_of(system).units)
    step, by_change, reading, mean = _plant(system)

    def gains(settings: Floats) -> tuple[Floats, Floats]:
        weights = 10.0**settings
        costs = (
            np.outer(mean, mean) / scales.frequency**2
            + np.diag(np.append(np.zeros(len(step) - units), weights[:units])) / scales.power**2
        )
        efforts, jumps = np.diag(weights[units:-1]) / scales.power**2, np.zeros(len(step))
        jumps[-units - 1] = scales.power**2
        noise = np.array([[weights[-1] * scales.frequency**2]])
        try:
            value = solve_discrete_are(step, by_change, costs, efforts)
            spread = solve_discrete_are(step.T, reading[:, None], np.diag(jumps), noise)
        except (LinAlgError, ValueError):
            return np.zeros(by_change.T.shape), np.zeros(len(step))
        feedback = np.linalg.solve(efforts + by_change.T @ value @ by_change, by_change.T @ value @ step)
        return feedback, spread @ reading / (reading @ spread @ reading + noise[0])

    def design(settings: Floats) -> Control:
        distinct, which = np.unique(settings, axis=0, return_inverse=True)
        feedback, correction = (np.array(each)[which.ravel()] for each in zip(*map(gains, distinct), strict=True))
        estimate = np.zeros((len(settings), len(step)))

        def control(run: Simulation) -> Floats:
            nonlocal estimate
            estimate = estimate @ step.T + (run.orders - estimate[:, -units:]) @ by_change.T
            estimate += correction * (run.samples[:, -1] - estimate @ reading)[:, None]
            return run.orders - (feedback @ estimate[..., None])[..., 0]

        return control

    return design, [(-5.0, 0.0)] * units + [(-3.0, 2.0)] * units + [(-4.0, 2.0)]


def _plant(system: System) -> tuple[Floats, Floats, Floats, Floats]:
    """Return one period's step and its response to changes of the orders, the reading, and the mean frequency.

    The state is the model's, then the reading that the delay has held back, the load and the orders. Governors and
    inverters act through their `kp`.
    """
    model, own, names = LinearModel(system), secondary_of(system), list(system.units)
    closed, size, period = model.by_state.copy(), len(model.by_state), own.period.total_seconds()
    for number, unit in enumerate(system.units.values()):
        closed[:, model.unit_buses[number]] -= unit.kp * model.by_input[:, number]
    inputs = model.by_input[:, [len(names) + model.channel_buses[-1], *map(names.index, own.units)]]
    step = np.eye(size + 1 + inputs.shape[1]) * _FADING
    step[:size, :size], step[:size, size + 1 :] = sampled(closed, inputs, period)
    early = sampled(closed, inputs, max(period - own.channel.delay.total_seconds(), 0))
    step[size] = np.concatenate([early[0][model.channel_buses[-1]], [0], early[1][model.channel_buses[-1]]])
    mean = np.pad(model.masses / model.masses.sum(), (0, len(step) - len(model.masses)))
    return step, step[:, size + 2 :].copy(), np.eye(len(step))[size], mean


def tuned(
    system: System,
    events: Events,
    rival: Callable[[System], tuple[Design, list[tuple[float, float]]]],
    generations: int,
) -> Callable[[int], Control]:
    """Return what makes the best controller that differential evolution finds, for so many events."""
    design, bounds = rival(system)

    def objectives(candidates: Floats) -> Floats:
        count = candidates.shape[1]
        control = design(candidates.T.repeat(len(events), axis=0))
        found = score(system, events[np.tile(np.arange(len(events)), count)], control).objective
        return np.log(found.reshape(count, -1).mean(axis=1) + 1e-30)

    keys = {"popsize": _CANDIDATES_PER_PARAMETER, "tol": 0, "polish": False, "vectorized": True, "updating": "deferred"}
    best = differential_evolution(objectives, bounds, maxiter=generations, seed=0, **keys).x
    return lambda count: design(np.tile(best, (count, 1)))
