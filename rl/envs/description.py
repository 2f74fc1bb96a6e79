"""The parameters of the plant that an agent was trained for, and how another case differs from them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.clock import duration_text
from gridcore.cases.case import Case
from gridcore.errors import listing

#: Keys that say how a plant starts or is forecast, and not what it is.
_INCIDENTAL = ("start_soc", "meter", "forecast", "distribution")
#: How many differences an error shows, and how many a warning lists.
_SHOWN_DIFFERENCES, LISTED_DIFFERENCES = 3, 10
#: A plant's parameters, as `describe` returns them.
Description = Mapping[str, Mapping[str, Any]]


class Difference(NamedTuple):
    """One way in which a case is not the plant that an agent was trained for."""

    text: str
    #: Whether the features or the actions are then others, as with another device or step. A price or a size is not.
    is_structural: bool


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


def differences(plant: Description, case: Case) -> list[Difference]:
    """Return how a case differs from a described plant. Those that no agent can bridge come first."""
    now, found = describe(case), []
    for lacking, having, other in (("this case", plant, now), ("the agent's case", now, plant)):
        if parts := [part for part in having if part not in other]:
            found.append(Difference(f"{lacking} has no {listing(parts, _SHOWN_DIFFERENCES)}", is_structural=True))
    for part in (part for part in plant if part in now):
        for key in dict.fromkeys([*plant[part], *now[part]]):
            then, value = plant[part].get(key), now[part].get(key)
            # A key that came after the agent was stored is no difference, unless the case uses it.
            is_unused = key not in plant[part] and _has_its_default(case, part, key)
            if not _same(then, value) and not is_unused:
                text = f"{part}.{key} is {_text(value)} here, and was {_text(then)}".removeprefix("case.")
                gains_or_loses_action = key.startswith("shed_cost") and _is_shed(plant[part]) != _is_shed(now[part])
                found.append(Difference(text, part == "case" or key == "type" or gains_or_loses_action))
    return sorted(found, key=lambda difference: not difference.is_structural)


def summarised(found: Sequence[Difference], most: int = _SHOWN_DIFFERENCES) -> str:
    """Return the first differences in words, and count the others."""
    shown = [difference.text for difference in found[:most]]
    if more := len(found) - len(shown):
        shown.append(f"and {more} more")
    return "; ".join(shown)


def _is_shed(device: Mapping[str, Any]) -> bool:
    return any(key.startswith("shed_cost") for key in device)


def _has_its_default(case: Case, part: str, key: str) -> bool:
    device = case.devices.get(part.removeprefix("devices."))
    field = type(device).model_fields.get(key) if device else None
    return field is not None and getattr(device, key) == field.default


def in_order(plant: Description, case: Case) -> dict[str, Any]:
    """Return a case's devices in the order that an agent for the described plant knows them in."""
    names = [part.removeprefix("devices.") for part in plant if part.startswith("devices.")]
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
