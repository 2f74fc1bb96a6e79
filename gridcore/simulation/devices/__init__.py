"""How each kind of device behaves in the simulator: what it can do in a step, and what that costs."""

from typing import Any

from gridcore.simulation.devices.base import AccountRule, Books, Outcome, Room, Rule, Situation, Turn
from gridcore.simulation.devices.demand import InterruptibleRule, JobRule, TariffRule
from gridcore.simulation.devices.generator import GeneratorRule
from gridcore.simulation.devices.grid import GridRule
from gridcore.simulation.devices.load import LoadRule
from gridcore.simulation.devices.markets import DemandResponseRule, HubRule, MarketRule, TerminusRule
from gridcore.simulation.devices.renewable import RenewableRule
from gridcore.simulation.devices.storage import StorageRule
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
    "AccountRule",
    "Books",
    "GeneratorRule",
    "Outcome",
    "Room",
    "Rule",
    "Situation",
    "Turn",
]
