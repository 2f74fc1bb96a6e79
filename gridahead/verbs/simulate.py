"""`simulate`: one event of a system, with any trained compensator and frequency controller in the loop."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridahead.inputs.checkpoints import Checkpoints, load_checkpoints
from gridcore import dynamics
from gridcore.base.clock import HOUR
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
    """Return, by seconds, the frequency in Hz and each unit's change of power in kW.

    Parameters
    ----------
    system
        A bundled name, a YAML file or a mapping of its keys.
    steps
        Load steps, each with a `size` in kW, and optionally `at` and `bus`.
    duration, delay
        In place of the system's own. The delay is then that of every channel.
    checkpoints
        A compensator, a frequency controller, or both.
    """
    own = dynamics.load_system(system)
    keys = {"steps": steps or [{"size": 0}], "duration": duration, "pv_share": pv_share, "delay": delay, "seed": seed}
    event, buses = validated(_Event, keys), list(own.buses)
    for bus in {step.bus for step in event.steps} - {None, *buses}:
        raise SettingsError(f'steps: there is no bus "{bus}"; {suggestion(bus, buses)}')
    length = own.events.duration if event.duration is None else event.duration
    if not 1 <= length / own.step <= MOST_STEPS:
        raise SettingsError(f"duration must be from 1 to {MOST_STEPS:,} times the step")
    delays = [(channel.delay if event.delay is None else event.delay).total_seconds() for _, channel in own.channels]
    events = dynamics.Events(
        np.array([[step.at.total_seconds() for step in event.steps]]),
        np.array([[buses.index(step.bus or buses[0]) for step in event.steps]]),
        np.array([[step.size for step in event.steps]]),
        np.array([event.pv_share]),
        np.array([delays]),
        dynamics.draw_events(own, 1, np.random.default_rng(event.seed), length.total_seconds()).wander,
    )
    in_loop: dict[str, Any] = {}
    for name, model in load_checkpoints(checkpoints):
        if model.kind == "compensator" and own.listeners and "compensate" not in in_loop:
            in_loop["compensate"] = model.stream(delays[: len(own.listeners)], step=own.step).step
        elif model.kind == "frequency controller" and "control" not in in_loop:
            in_loop["control"] = model.control(own)
        else:
            raise CheckpointError(
                f'checkpoint {name} has no place in "{own.name}", which takes one compensator for its '
                "inverters and one frequency controller"
            )
    trace = dynamics.simulate(own, events, seed=event.seed, **in_loop)
    stores = [name for name, unit in own.units.items() if unit.type == "storage"]
    parts = {
        "frequency": (["frequency"], own.frequency + trace.mean_frequency[0, :, None].astype(float)),
        "buses": ([f"frequency.{bus}" for bus in buses], own.frequency + trace.frequencies[0].astype(float)),
        "units": ([f"{name}.power" for name in own.units], trace.powers[0]),
        "stores": ([f"{name}.soc" for name in stores], trace.soc[0]),
        "listeners": ([f"{name}.measured" for name in own.listeners], own.frequency + trace.used[0].astype(float)),
    }
    columns = {name: column for names, table in parts.values() for name, column in zip(names, table.T, strict=True)}
    return pd.DataFrame(columns, pd.Index((own.step_s * np.arange(events.steps)).round(9), name="seconds"))
