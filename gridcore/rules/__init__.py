"""How each kind of device behaves in the simulator: what it can do in a step, and what that costs."""

from typing import Any

from gridcore.rules.base import UNLIMITED, Outcome, Room, Rule, Situation, Turn, clip
from gridcore.rules.power import GeneratorRule, GridRule, LoadRule, RenewableRule, StorageRule
from gridcore.rules.voltage import CapacitorRule, TapChangerRule

RULES: tuple[type[Rule[Any]], ...] = (
    GridRule,
    LoadRule,
    RenewableRule,
    StorageRule,
    GeneratorRule,
    CapacitorRule,
    TapChangerRule,
)

__all__ = ["RULES", "UNLIMITED", "GeneratorRule", "Outcome", "Room", "Rule", "Situation", "Turn", "clip"]
