"""PI and LQG secondary frequency controllers, tuned for the same objective and events as the learned ones."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, solve_discrete_are
from scipy.optimize import differential_evolution

from gridcore.base.arrays import Floats
from gridcore.dynamics import Events, Simulation, System
from gridcore.dynamics.linear import LinearModel, sampled
from gridcore.dynamics.simulation import Control
from rl.frequency.environment import FrequencyScales, score, secondary_of

#: Makes a controller for one simulation from the base-10 logarithms of its parameters, of shape (events, parameters).
Design = Callable[[Floats], Control]
_CANDIDATES_PER_PARAMETER = 6
#: Makes the load and the set-points, which would stay for ever, fade slowly enough not to matter.
_FADING = 0.9995


def proportional_integral(system: System) -> tuple[Design, list[tuple[float, float]]]:
    """Return the design of a PI controller, and the bounds of its parameters.

    Each unit has a proportional gain, an integral gain and a leak, by which it hands its set-point over to the others.
    The controller is in velocity form, so limits do not wind it up.
    """
    scales, units = FrequencyScales.of(system), len(secondary_of(system).units)

    def design(settings: Floats) -> Control:
        kp, ki, leak = np.split(10.0**settings, 3, axis=1)
        last_error = np.zeros((len(settings), 1))

        def control(simulation: Simulation) -> Floats:
            nonlocal last_error
            error = simulation.samples[:, -1:] * scales.power / scales.frequency
            change = kp * (error - last_error) + ki * error
            last_error = error
            return simulation.setpoints * (1 - leak) - change

        return control

    return design, [(-2.5, 0.5)] * units + [(-3.0, 0.0)] * units + [(-4.0, -0.3)] * units


def linear_quadratic(system: System) -> tuple[Design, list[tuple[float, float]]]:
    """Return the design of an LQR on a Kalman filter's estimate of the state and the load, and its parameters' bounds.

    It knows the system's linear model. The parameters are a weight on each unit's set-point, a weight on each
    set-point's change, and the variance of the measurement's noise.
    """
    scales, units = FrequencyScales.of(system), len(secondary_of(system).units)
    step, by_change, reading, mean = _sampled_plant(system)

    def gains(settings: Floats) -> tuple[Floats, Floats]:
        """Return the LQR gain and the Kalman gain, which are 0 if a Riccati equation has no solution."""
        weights = 10.0**settings
        costs = (
            np.outer(mean, mean) / scales.frequency**2
            + np.diag(np.append(np.zeros(len(step) - units), weights[:units])) / scales.power**2
        )
        efforts = np.diag(weights[units:-1]) / scales.power**2
        process_noise = np.zeros(len(step))
        process_noise[-units - 1] = scales.power**2  # only the load changes at random
        noise = np.array([[weights[-1] * scales.frequency**2]])
        try:
            value = solve_discrete_are(step, by_change, costs, efforts)
            covariance = solve_discrete_are(step.T, reading[:, None], np.diag(process_noise), noise)
        except (LinAlgError, ValueError):
            return np.zeros(by_change.T.shape), np.zeros(len(step))
        feedback = np.linalg.solve(efforts + by_change.T @ value @ by_change, by_change.T @ value @ step)
        return feedback, covariance @ reading / (reading @ covariance @ reading + noise[0])

    def design(settings: Floats) -> Control:
        distinct, which = np.unique(settings, axis=0, return_inverse=True)
        feedback, correction = (np.array(gain)[which.ravel()] for gain in zip(*map(gains, distinct), strict=True))
        estimate = np.zeros((len(settings), len(step)))

        def control(simulation: Simulation) -> Floats:
            nonlocal estimate
            estimate = estimate @ step.T + (simulation.setpoints - estimate[:, -units:]) @ by_change.T
            estimate += correction * (simulation.samples[:, -1] - estimate @ reading)[:, None]
            return simulation.setpoints - (feedback @ estimate[..., None])[..., 0]

        return control

    return design, [(-5.0, 0.0)] * units + [(-3.0, 2.0)] * units + [(-4.0, 2.0)]


def _sampled_plant(system: System) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the system as the secondary controller sees it, from one period to the next.

    The four arrays are the state matrix, the input matrix for changes of the set-points, and the output rows for the
    measured frequency and the mean frequency. The state is the `LinearModel`'s, then the delayed measurement, the load
    and the set-points. Governors and inverters act through their `kp`.
    """
    model, secondary, names = LinearModel(system), secondary_of(system), list(system.units)
    size, period = len(model.by_state), secondary.period.total_seconds()
    measured_bus = model.channel_buses[-1]
    closed = model.by_state.copy()
    for number, unit in enumerate(system.units.values()):
        closed[:, model.unit_buses[number]] -= unit.kp * model.by_input[:, number]
    inputs = model.by_input[:, [len(names) + measured_bus, *map(names.index, secondary.units)]]
    step = np.eye(size + 1 + inputs.shape[1]) * _FADING
    step[:size, :size], step[:size, size + 1 :] = sampled(closed, inputs, period)
    # The measurement that arrives at a period's end was taken one delay earlier.
    by_state, by_input = sampled(closed, inputs, max(period - secondary.channel.delay.total_seconds(), 0))
    step[size] = np.concatenate([by_state[measured_bus], [0], by_input[measured_bus]])
    mean = np.pad(model.masses / model.masses.sum(), (0, len(step) - len(model.masses)))
    return step, step[:, size + 2 :].copy(), np.eye(len(step))[size], mean


def tuned(
    system: System,
    events: Events,
    rival: Callable[[System], tuple[Design, list[tuple[float, float]]]],
    generations: int,
) -> Callable[[int], Control]:
    """Tune a controller by differential evolution, for the lowest mean objective on `events`.

    `rival` is `proportional_integral` or `linear_quadratic`. The function that is returned takes a number of events,
    and makes the tuned controller for one simulation of so many.
    """
    design, bounds = rival(system)

    def objectives(candidates: Floats) -> Floats:
        count = candidates.shape[1]
        control = design(candidates.T.repeat(len(events), axis=0))
        objective = score(system, events[np.tile(np.arange(len(events)), count)], control).objective
        return np.log(objective.reshape(count, -1).mean(axis=1) + 1e-30)

    keys = {"popsize": _CANDIDATES_PER_PARAMETER, "tol": 0, "polish": False, "vectorized": True, "updating": "deferred"}
    best = differential_evolution(objectives, bounds, maxiter=generations, seed=0, **keys).x
    return lambda count: design(np.tile(best, (count, 1)))
