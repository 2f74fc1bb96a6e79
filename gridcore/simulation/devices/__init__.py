"""How each kind of device behaves in the simulator: what it can do in a step, and what that costs."""

from typing import Any

from gridcore.simulation.devices.base import (
    AccountModel,
    AdjustmentRange,
    BalancingPriority,
    Books,
    DeviceModel,
    Outcome,
    Situation,
)
from gridcore.simulation.devices.demand import InterruptibleModel, ShiftableLoadModel, TariffModel
from gridcore.simulation.devices.generator import GeneratorModel
from gridcore.simulation.devices.grid import GridModel
from gridcore.simulation.devices.load import LoadModel
from gridcore.simulation.devices.markets import DemandResponseModel, HubModel, MarketModel, SourceOrSinkModel
from gridcore.simulation.devices.renewable import RenewableModel
from gridcore.simulation.devices.storage import StorageModel
from gridcore.simulation.devices.voltage import CapacitorModel, SwitchesModel, TapChangerModel

#: Accounts come last.
DEVICE_MODELS: tuple[type[DeviceModel[Any]], ...] = (
    GridModel,
    LoadModel,
    RenewableModel,
    StorageModel,
    GeneratorModel,
    CapacitorModel,
    TapChangerModel,
    SwitchesModel,
    ShiftableLoadModel,
    InterruptibleModel,
    SourceOrSinkModel,
    DemandResponseModel,
    TariffModel,
    HubModel,
    MarketModel,
)

__all__ = [
    "DEVICE_MODELS",
    "AccountModel",
    "AdjustmentRange",
    "BalancingPriority",
    "Books",
    "DeviceModel",
    "GeneratorModel",
    "Outcome",
    "Situation",
]
