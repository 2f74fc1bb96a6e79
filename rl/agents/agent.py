"""A trained dispatch agent, its checkpoint, and the check that a case is the one that it was trained for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch

from gridcore.base.clock import duration_text
from gridcore.cases.case import Case
from gridcore.errors import listing
from gridcore.io.checkpoint import checkpoint_bytes
from rl.agents.policy import Actor
from rl.agents.settings import AgentSettings
from rl.envs.actions import Scales

#: Keys that say how a plant starts or is forecast, and not what it is.
_INCIDENTAL = ("start_soc", "meter", "forecast", "distribution")
_SHOWN_DIFFERENCES = 3


@dataclass(frozen=True, eq=False)
class Agent:
    """A trained policy for the intraday dispatch of one case, with all that is needed to run it."""

    kind: ClassVar[str] = "agent"

    settings: AgentSettings
    scales: Scales
    actor: Actor
    case_name: str
    #: The parameters of the case that it was trained for, as `describe` returns them.
    plant: Mapping[str, Mapping[str, Any]]
    #: The columns that had a forecaster in training.
    forecast: tuple[str, ...]
    #: From the start of the training period to the end of the validation period.
    fitted: tuple[pd.Timestamp, pd.Timestamp]

    @classmethod
    def from_checkpoint(cls, content: Mapping[str, Any]) -> Self:
        """Return the agent whose checkpoint has this content."""
        settings = AgentSettings(**content["settings"])
        blocks = {kind: (devices, features) for kind, devices, features in content["blocks"]}
        # Building a network draws random weights, which must not move the caller's generator.
        with torch.random.fork_rng(devices=[]):
            actor = Actor(blocks, len(content["weights"]["mean"]), settings.hidden)
        actor.load_state_dict(content["weights"])
        first, last = map(pd.Timestamp, content["fitted"])
        return cls(
            settings=settings,
            scales=Scales(**content["scales"]),
            actor=actor.eval(),
            case_name=content["case"],
            plant={part: dict(parameters) for part, parameters in content["plant"].items()},
            forecast=tuple(content["forecast"]),
            fitted=(first, last),
        )

    def to_bytes(self) -> bytes:
        """Return the checkpoint file's content."""
        content = {
            "settings": self.settings.model_dump(mode="json"),
            "scales": self.scales.model_dump(mode="json"),
            "blocks": [[kind, *shape] for kind, shape in self.actor.blocks.items()],
            "weights": dict(self.actor.state_dict()),
            "case": self.case_name,
            "plant": self.plant,
            "forecast": list(self.forecast),
            "fitted": [moment.isoformat() for moment in self.fitted],
        }
        return checkpoint_bytes(self.kind, content)

    def differences(self, case: Case) -> str:
        """Return in words how a case differs from the one that the agent was trained for, or "" if it does not."""
        now, found = describe(case), []
        for lacking, having, other in (("this case", self.plant, now), ("the agent's case", now, self.plant)):
            if parts := [part for part in having if part not in other]:
                found.append(f"{lacking} has no {listing(parts, _SHOWN_DIFFERENCES)}")
        for part in (part for part in self.plant if part in now):
            for key in dict.fromkeys([*self.plant[part], *now[part]]):
                then, value = self.plant[part].get(key), now[part].get(key)
                # A key that came after the agent was stored is no difference, unless the case uses it.
                is_unused = key not in self.plant[part] and _has_its_default(case, part, key)
                if not _same(then, value) and not is_unused:
                    found.append(f"{part}.{key} is {_text(value)} here, and was {_text(then)}".removeprefix("case."))
        shown = found[:_SHOWN_DIFFERENCES]
        if more := len(found) - len(shown):
            shown.append(f"and {more} more")
        return "; ".join(shown)


def describe(case: Case) -> dict[str, dict[str, Any]]:
    """Return the parameters that an agent's weights depend on, by part (such as `devices.pv`) and key."""
    parts: dict[str, dict[str, Any]] = {"case": {"step": duration_text(case.step), "power_unit": case.power_unit}}
    for name, device in case.devices.items():
        parts[f"devices.{name}"] = {"type": device.type} | dict(_flat("", device.model_dump(by_alias=True)))
    if network := case.network:
        for number, name in enumerate(network.branches):
            parts[f"lines.{name}"] = {
                "r in per unit": float(network.impedance[number].real),
                "x in per unit": float(network.impedance[number].imag),
                "ratio": float(abs(network.ratio[number])),
                "max_power": float(network.max_power[number]),
                "emergency_power": float(network.emergency_power[number]),
            }
        for number, name in enumerate(network.buses):
            limits = {key: float(getattr(network, key)[number]) for key in ("min_voltage", "max_voltage")}
            parts[f"buses.{name}"] = limits | {"slack": number == network.slack}
    return parts


def _has_its_default(case: Case, part: str, key: str) -> bool:
    device = case.devices.get(part.removeprefix("devices."))
    field = type(device).model_fields.get(key) if device else None
    return field is not None and getattr(device, key) == field.default


def in_order(agent: Agent, case: Case) -> dict[str, Any]:
    """Return a case's devices in the order that the agent knows them in."""
    names = [part.removeprefix("devices.") for part in agent.plant if part.startswith("devices.")]
    return {name: case.devices[name] for name in names}


def _flat(place: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield each plain value in a nest of mappings and sequences, with its dotted key below `place`."""
    if isinstance(value, Mapping | tuple | list):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            if key not in _INCIDENTAL:
                yield from _flat(f"{place}.{key}" if place else str(key), item)
    elif isinstance(value, set | frozenset):
        yield place, str(sorted(value))
    elif isinstance(value, pd.Timedelta):
        yield place, duration_text(value)
    elif value is not None:
        yield place, value if type(value) in (bool, int, float) else str(value)


def _same(first: Any, second: Any) -> bool:
    are_numbers = isinstance(first, float) and isinstance(second, float)
    return bool(np.isclose(first, second, rtol=1e-9, atol=0)) if are_numbers else first == second


def _text(value: Any) -> str:
    if value is None:
        return "not set"
    return f"{value:g}" if isinstance(value, float) else str(value)
