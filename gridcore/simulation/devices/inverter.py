"""An inverter's reactive power in the simulator."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.base.limits import clip
from gridcore.cases.case import Case
from gridcore.devices import InverterBased
from gridcore.simulation.devices.base import DeviceModel, Situation, StateT

InverterBasedT = TypeVar("InverterBasedT", bound=InverterBased)


class InverterBasedModel(DeviceModel[InverterBasedT, StateT]):
    """The base for devices whose inverter gives the reactive power that its rating leaves beside the active power."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.rating = self.parameter("rating")
        self._is_rated = bool(np.isfinite(self.rating).any())

    def injections(self, now: Situation[StateT], power: Floats) -> Mapping[str, Floats]:
        if not self._is_rated:
            return {}
        most = np.sqrt(np.maximum(self.rating**2 - power**2, 0))
        return {Quantity.REACTIVE: clip(now.setpoint.reactive, -most, most)}
