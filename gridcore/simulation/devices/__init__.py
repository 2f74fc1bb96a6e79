"""How each kind of device behaves in the simulator: what it can do in a step, and what that costs.

Every module here is imported, and the simulator uses each class with `@register_model`. A new device needs no entry in
this file.
"""

import importlib
import pkgutil

from gridcore.simulation.devices.base import (
    DEVICE_MODELS,
    AccountModel,
    AdjustmentRange,
    BalancingPriority,
    DeviceModel,
    Offer,
    Outcome,
    PlantTotals,
    Situation,
    Withheld,
)
from gridcore.simulation.devices.generator import GeneratorModel

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = [
    "DEVICE_MODELS",
    "AccountModel",
    "AdjustmentRange",
    "BalancingPriority",
    "DeviceModel",
    "GeneratorModel",
    "Offer",
    "Outcome",
    "PlantTotals",
    "Situation",
    "Withheld",
]
