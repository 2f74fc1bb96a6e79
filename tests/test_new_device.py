"""A new device with state takes three new files, and no edit to any other.

The files are put into a copy of the packages, which a process of its own imports. So no other test sees the device.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gridahead
from gridcore.devices import DEVICE_TYPES

PARAMETERS = '''
"""A generator with a tank that is never refilled."""

from collections.abc import Mapping
from dataclasses import dataclass

from gridcore.base.arrays import Floats
from gridcore.base.settings import NonNegative, Positive
from gridcore.devices.base import Device, PowerBounds, register_device
from gridcore.devices.state import DeviceState


@register_device
class Toy(Device):
    type = "toy"

    energy: Positive
    max_power: Positive
    fuel_cost: NonNegative

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        return 0.0, self.max_power


@dataclass(frozen=True)
class ToyState(DeviceState):
    outlasts_gaps = True

    energy_left: NonNegative
'''

DEVICE_MODEL = '''
"""The toy in the simulator."""

from collections.abc import Mapping

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices.state import SetPoint
from gridcore.devices.toy import Toy, ToyState
from gridcore.simulation.devices.base import AdjustmentRange, DeviceModel, Outcome, Situation, register_model


@register_model
class ToyModel(DeviceModel[Toy, ToyState]):
    kind = Toy

    def initial_state(self, device: Toy) -> ToyState:
        return ToyState(device.energy)

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(power=power)

    def offer(self, now: Situation[ToyState]) -> tuple[Floats, list[AdjustmentRange]]:
        highest = np.minimum(self.parameter("max_power"), now.state.energy_left / self.step_h)
        return np.clip(now.setpoint.power, 0, highest), []

    def settle(self, now: Situation[ToyState], power: Floats) -> Outcome[ToyState]:
        energy = power * self.step_h
        left = np.maximum(now.state.energy_left - energy, 0)
        return Outcome(ToyState.batch(left), cost=self.parameter("fuel_cost") * energy)
'''

FORMULATION = '''
"""The toy in the program."""

import cvxpy as cp

from gridcore.devices.toy import Toy, ToyState
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import Model


@formulation(Toy)
def add_toy(model: Model, name: str, toy: Toy) -> Terminal:
    power = model.variable(0, toy.max_power / model.base_power)
    left = model.power(lambda window: ToyState.of(window.state, name).energy_left, 1)
    model.require(cp.sum(power) * model.step_h <= left)
    model.pay_energy(model.price(lambda window: toy.fuel_cost), power)
    return Terminal(power)
'''

FILES = {
    "gridcore/devices/toy.py": PARAMETERS,
    "gridcore/simulation/devices/toy.py": DEVICE_MODEL,
    "optimization/formulation/devices/toy.py": FORMULATION,
}

USE = """
import json
from pathlib import Path

import gridahead
from gridcore.errors import StateError

tariff = {"value": 0.2, "periods": [{"from": "17:00", "to": "21:00", "price": 0.6}]}
case = {
    "step": "1h",
    "timezone": "UTC",
    "devices": {
        "grid": {"type": "grid", "buy_price": tariff},
        "load": {"type": "load", "power": 5},
        "tank": {"type": "toy", "energy": 12, "max_power": 3, "fuel_cost": 0.4},
    },
}
found = {}

planned = gridahead.dispatch(case, day="2025-01-15")
planned.save("out")
found["planned"] = {"cost": planned.cost, "power": planned.table["tank"].tolist()}

past = gridahead.backtest(case, day="2025-01-15", days=2, controller="deterministic")
found["daily_costs"] = past.operations["deterministic"].daily_costs.tolist()

state = Path("state.json")
for now in ("2025-01-15T17:00", "2025-01-15T19:00"):
    gridahead.dispatch(case, now=now, state=state)
found["stored"] = json.loads(state.read_text())["devices"]["tank"]

state.write_text(json.dumps({"format": 1, "devices": {"tank": {"energy_left": 2}}}))
found["restored_energy"] = gridahead.dispatch(case, day="2025-01-15", state=state).table["tank"].sum()

state.write_text(json.dumps({"format": 1, "devices": {"tank": {"energy_left": -1}}}))
try:
    gridahead.dispatch(case, day="2025-01-15", state=state)
except StateError as error:
    found["refusal"] = str(error)

Path("found.json").write_text(json.dumps(found))
"""

#: The load of 5 kW, for 20 hours at 0.2 and 4 hours at 0.6.
COST_WITHOUT = 5 * (20 * 0.2 + 4 * 0.6)
#: The tank's 12 kWh cost 0.4 in place of 0.6.
COST_WITH = COST_WITHOUT - 12 * (0.6 - 0.4)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """Return what `USE` finds with the three files in place."""
    source, copy = Path(gridahead.__file__).parents[1], tmp_path_factory.mktemp("packages")
    for package in ("gridahead", "gridcore", "optimization", "forecasting", "rl"):
        shutil.copytree(source / package, copy / package)
    for path, text in FILES.items():
        (copy / path).write_text(text)
    environment = os.environ | {"PYTHONPATH": str(copy)}
    done = subprocess.run(
        [sys.executable, "-c", USE], cwd=copy, env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return json.loads((copy / "found.json").read_text())


@pytest.mark.slow
def test_it_is_scheduled(found):
    assert found["planned"]["power"] == pytest.approx([0] * 17 + [3] * 4 + [0] * 3, abs=1e-6)
    assert found["planned"]["cost"] == pytest.approx(COST_WITH)


def test_a_backtest_carries_its_state_from_day_to_day(found):
    assert found["daily_costs"] == pytest.approx([COST_WITH, COST_WITHOUT])


def test_its_state_is_stored(found):
    assert found["stored"] == pytest.approx({"energy_left": 12 - 2 * 3})


def test_its_state_is_restored_and_checked(found):
    assert found["restored_energy"] == pytest.approx(2)
    assert "devices.tank.energy_left: must be greater than or equal to 0" in found["refusal"]


def test_other_tests_do_not_see_it(found):
    assert "toy" not in DEVICE_TYPES
