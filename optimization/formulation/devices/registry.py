"""Which function puts each class of device into the program."""

from collections.abc import Callable
from typing import Any, TypeVar

from gridcore.devices import Device
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import Model

#: It adds a device's variables, constraints and costs to a model, given the device's name and its parameters.
Formulation = Callable[[Model, str, Any], Terminal]
FormulationT = TypeVar("FormulationT", bound=Formulation)

FORMULATIONS: dict[type[Device], Formulation] = {}


def formulation(*kinds: type[Device]) -> Callable[[FormulationT], FormulationT]:
    """Return a decorator that makes a function the formulation of these classes of device."""

    def register(add: FormulationT) -> FormulationT:
        FORMULATIONS.update(dict.fromkeys(kinds, add))
        return add

    return register
