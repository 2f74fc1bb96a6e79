"""An inverter's reactive power in the simulator."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.limits import clip
from gridcore.cases.case import Case
from gridcore.devices import InverterBased
from gridcore.simulation.devices.base import DeviceModel, Situation

InverterBasedT = TypeVar("InverterBasedT", bound=InverterBased)


class InverterBasedModel(DeviceModel[InverterBasedT]):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.rating = self.each("rating")
        self._is_rated = bool(np.isfinite(self.rating).any())

    def injections(self, now: Situation, power: Floats) -> Mapping[str, Floats]:
        if not self._is_rated:
            return {}
        room = np.sqrt(np.maximum(self.rating**2 - power**2, 0))
        return {"reactive": clip(now.setpoint.reactive, -room, room)}
