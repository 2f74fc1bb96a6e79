"""A trained agent and its checkpoint."""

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
_INCIDENTAL = ("start_soc", "forecast", "distribution")
_SHOWN_DIFFERENCES = 3


@dataclass(frozen=True, eq=False)
class Agent:
    kind: ClassVar[str] = "agent"

    settings: AgentSettings
    scales: Scales
    actor: Actor
    case_name: str
    #: The result of `describe` for its case.
    plant: Mapping[str, Mapping[str, Any]]
    #: The columns that had a forecaster in training.
    forecast: tuple[str, ...]
    #: From the start of the training period to the end of the validation period.
    fitted: tuple[pd.Timestamp, pd.Timestamp]

    @classmethod
    def from_checkpoint(cls, content: Mapping[str, Any]) -> Self:
        settings, blocks = AgentSettings(**content["settings"]), {kind: (n, m) for kind, n, m in content["blocks"]}
        with torch.random.fork_rng(devices=[]):
            actor = Actor(blocks, len(content["weights"]["mean"]), settings.hidden)
        actor.load_state_dict(content["weights"])
        first, last = map(pd.Timestamp, content["fitted"])
        plant, forecast = {name: dict(own) for name, own in content["plant"].items()}, tuple(content["forecast"])
        return cls(settings, Scales(**content["scales"]), actor.eval(), content["case"], plant, forecast, (first, last))

    def to_bytes(self) -> bytes:
        content = {
            "settings": self.settings.model_dump(mode="json"),
            "scales": self.scales.model_dump(mode="json"),
            "blocks": [[kind, *own] for kind, own in self.actor.blocks.items()],
            "weights": dict(self.actor.state_dict()),
            "case": self.case_name,
            "plant": self.plant,
            "forecast": list(self.forecast),
            "fitted": [moment.isoformat() for moment in self.fitted],
        }
        return checkpoint_bytes(self.kind, content)

    def differences(self, case: Case) -> str:
        """Return in words how a case differs from the agent's own, or nothing if it does not."""
        now, found = describe(case), []
        for lacking, own, other in (("this case", self.plant, now), ("the agent's case", now, self.plant)):
            if parts := [part for part in own if part not in other]:
                found.append(f"{lacking} has no {listing(parts, _SHOWN_DIFFERENCES)}")
        for part in (part for part in self.plant if part in now):
            for key in dict.fromkeys([*self.plant[part], *now[part]]):
                if not _same(then := self.plant[part].get(key), value := now[part].get(key)):
                    found.append(f"{part}.{key} is {_text(value)} here, and was {_text(then)}".removeprefix("case."))
        more = len(found) - _SHOWN_DIFFERENCES
        return "; ".join(found[:_SHOWN_DIFFERENCES] + [f"and {more} more"] * (more > 0))


def describe(case: Case) -> dict[str, dict[str, Any]]:
    """Return all that an agent's weights rest on, as plain values by part and key."""
    parts: dict[str, dict[str, Any]] = {"case": {"step": duration_text(case.step), "power_unit": case.power_unit}}
    for name, device in case.devices.items():
        parts[f"devices.{name}"] = {"type": device.type} | dict(_flat("", device.model_dump(by_alias=True)))
    if network := case.network:
        for number, name in enumerate(network.branches):
            impedance, ratings = network.impedance[number], (network.max_power, network.emergency_power)
            figures = impedance.real, impedance.imag, abs(network.ratio[number]), *(own[number] for own in ratings)
            keys = "r in per unit", "x in per unit", "ratio", "max_power", "emergency_power"
            parts[f"lines.{name}"] = dict(zip(keys, map(float, figures), strict=True))
        for number, name in enumerate(network.buses):
            limits = {key: float(getattr(network, key)[number]) for key in ("min_voltage", "max_voltage")}
            parts[f"buses.{name}"] = limits | {"slack": number == network.slack}
    return parts


def in_order(agent: Agent, case: Case) -> dict[str, Any]:
    """Return a case's devices in the order that the agent knows them in."""
    names = [part.removeprefix("devices.") for part in agent.plant if part.startswith("devices.")]
    return {name: case.devices[name] for name in names}


def _flat(place: str, value: Any) -> Iterator[tuple[str, Any]]:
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
    return "not set" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
