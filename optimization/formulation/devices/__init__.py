"""Each kind of device as variables, constraints and costs. docs/formulation.md gives the equations."""

import pkgutil
from importlib import import_module

from optimization.formulation.devices.registry import FORMULATIONS

# Each module registers its own formulations, so a new device needs no entry here.
for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

__all__ = ["FORMULATIONS"]
