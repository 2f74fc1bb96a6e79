"""`simulate`: one event of a system, with any trained compensator and frequency controller in the loop."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridahead.inputs.checkpoints import Checkpoints, load_checkpoints
from gridcore import dynamics
from gridcore.base.clock import HOUR
from gridcore.base.columns import Quantity, column_name
from gridcore.base.settings import Duration, Name, NonNegative, Number, Seed, Settings, validated
from gridcore.dynamics.system import MOST_STEPS, SystemLike
from gridcore.errors import CheckpointError, SettingsError, suggestion


class _LoadStep(Settings):
    size: Number
    at: Duration = 0 * HOUR
    bus: Name | None = None


class _Event(Settings):
    steps: tuple[_LoadStep, ...]
    duration: Duration | None = None
    pv_share: NonNegative
    delay: Duration | None = None
    seed: Seed


def simulate(
    system: SystemLike,
    steps: Sequence[Mapping[str, Any]] = (),
    *,
    duration: str | None = None,
    pv_share: float = 1.0,
    delay: str | None = None,
    checkpoints: Checkpoints = (),
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate the frequency after steps of load, and return a table that is indexed by seconds.

    It holds the mean frequency and that of each bus in Hz, each unit's change of power in kW, each store's state of
    charge, and the frequency that each inverter acts on.

    Parameters
    ----------
    system
        A bundled name, a YAML file or a mapping of its keys.
    steps
        Load steps, each with a `size` in kW, and optionally `at` and `bus`.
    pv_share
        A factor on the PV units' gains and on their limits, for how much of them is running.
    duration, delay
        In place of the system's own. The delay is then that of every channel.
    checkpoints
        A compensator, a frequency controller, or both.
    """
    system = dynamics.load_system(system)
    keys = {"steps": steps or [{"size": 0}], "duration": duration, "pv_share": pv_share, "delay": delay, "seed": seed}
    event = validated(_Event, keys)
    buses = list(system.buses)
    if unknown := [step.bus for step in event.steps if step.bus is not None and step.bus not in buses]:
        raise SettingsError(f'steps: there is no bus "{unknown[0]}"; {suggestion(unknown[0], buses)}')
    length = system.events.duration if event.duration is None else event.duration
    if not 1 <= length / system.step <= MOST_STEPS:
        raise SettingsError(f"duration must be from 1 to {MOST_STEPS:,} times the step")
    delays_s = [
        (channel.delay if event.delay is None else event.delay).total_seconds() for _, channel in system.channels
    ]
    events = dynamics.Events(
        times=np.array([[step.at.total_seconds() for step in event.steps]]),
        buses=np.array([[buses.index(step.bus or buses[0]) for step in event.steps]]),
        sizes=np.array([[step.size for step in event.steps]]),
        pv_share=np.array([event.pv_share]),
        delays=np.array([delays_s]),
        wander=dynamics.draw_events(system, 1, np.random.default_rng(event.seed), length.total_seconds()).wander,
    )
    in_loop: dict[str, Any] = {}
    for name, model in load_checkpoints(checkpoints):
        if model.kind == "compensator" and system.listeners and "compensate" not in in_loop:
            in_loop["compensate"] = model.stream(delays_s[: len(system.listeners)], step=system.step).step
        elif model.kind == "frequency controller" and "control" not in in_loop:
            in_loop["control"] = model.control(system)
        else:
            raise CheckpointError(
                f'checkpoint {name} has no place in "{system.name}", which takes one compensator for its '
                "inverters and one frequency controller"
            )
    trace = dynamics.simulate(system, events, seed=event.seed, **in_loop)
    seconds = pd.Index((system.step_s * np.arange(events.steps)).round(9), name="seconds")
    return pd.DataFrame(_columns(system, trace), seconds)


def _columns(system: dynamics.System, trace: dynamics.Trace) -> dict[str, Any]:
    """Return the curves of a trace's only event, by column name. A trace holds frequencies as deviations."""
    nominal = system.frequency
    groups = [
        (["frequency"], nominal + trace.mean_frequency[0, :, None].astype(float)),
        ([column_name("frequency", bus) for bus in system.buses], nominal + trace.frequencies[0].astype(float)),
        ([column_name(name, "power") for name in system.units], trace.powers[0]),
        ([Quantity.SOC.of(name) for name in system.stores], trace.soc[0]),
        ([column_name(name, "measured") for name in system.listeners], nominal + trace.used[0].astype(float)),
    ]
    return {name: curve for names, curves in groups for name, curve in zip(names, curves.T, strict=True)}
