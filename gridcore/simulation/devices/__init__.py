"""How each kind of device behaves in the simulator: what it can do in a step, and what that costs."""

from typing import Any

from gridcore.simulation.devices.base import UNLIMITED, AccountRule, Books, Outcome, Room, Rule, Situation, Turn, clip
from gridcore.simulation.devices.demand import InterruptibleRule, JobRule, TariffRule
from gridcore.simulation.devices.generator import GeneratorRule, GridRule, LoadRule, RenewableRule, StorageRule
from gridcore.simulation.devices.markets import DemandResponseRule, HubRule, MarketRule, TerminusRule
from gridcore.simulation.devices.voltage import CapacitorRule, SwitchesRule, TapChangerRule

#: Accounts come last.
RULES: tuple[type[Rule[Any]], ...] = (
    GridRule,
    LoadRule,
    RenewableRule,
    StorageRule,
    GeneratorRule,
    CapacitorRule,
    TapChangerRule,
    SwitchesRule,
    JobRule,
    InterruptibleRule,
    TerminusRule,
    DemandResponseRule,
    TariffRule,
    HubRule,
    MarketRule,
)

__all__ = [
    "RULES",
    "UNLIMITED",
    "AccountRule",
    "Books",
    "GeneratorRule",
    "Outcome",
    "Room",
    "Rule",
    "Situation",
    "Turn",
    "clip",
]
