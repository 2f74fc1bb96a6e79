"""The controllers that need no solver: following a plan, the inverter's self-consumption rule, and doing nothing."""

import math
from dataclasses import replace

from gridcore.base.limits import UNLIMITED
from gridcore.cases.case import Case
from gridcore.control.charge_targets import with_targets
from gridcore.control.interface import Decision, Observation, Plan
from gridcore.devices import Load, Renewable, ShiftableLoad, Storage, Vehicle
from gridcore.devices.state import SetPoint, SetPoints
from gridcore.simulation.simulator import Simulator


class FollowPlan:
    """The controller `plan`, which carries out the day-ahead plan, whatever happens."""

    def __init__(self, case: Case) -> None:
        self._simulator = Simulator(case)

    def decide(self, seen: Observation) -> Decision:
        return Decision(self._simulator.setpoints(seen.plan.columns, 0))


class SelfConsumption:
    """The controller `rule`: batteries take what would be exported and cover what would be imported.

    Nothing is curtailed or shed on purpose, and all else follows the plan.
    """

    def __init__(self, case: Case) -> None:
        self._simulator = Simulator(case)
        self._optimised = [*case.devices_of(Load), *case.devices_of(Renewable)]
        self._stores = [name for name, store in case.devices_of(Storage).items() if store.is_electric]
        self._with_targets = [name for name in self._stores if case.devices_of(Storage)[name].has_targets]

    def decide(self, seen: Observation) -> Decision:
        return Decision(self.setpoints(seen.plan, 0))

    def setpoints(self, plan: Plan, step: int) -> SetPoints:
        """Return the rule's set-points for one step of a plan."""
        planned = self._simulator.setpoints(plan.columns, step)
        # Caps and shedding come from optimising on a forecast, which a rule does not do.
        plain = {name: replace(planned[name], cap=math.inf, shed=0.0) for name in self._optimised}
        stores = {name: replace(planned[name], power=0.0, hold_import=0.0) for name in self._stores}
        for name in self._with_targets:
            stores[name] = with_targets(self._simulator.case, name, stores[name], plan[step:])
        return planned | plain | stores


class Idle(SelfConsumption):
    """The controller `idle`, for a case `with_stores_at_rest`: appliances and cars start as soon as they may.

    Nothing is curtailed or shed on purpose, and all else follows the plan.
    """

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._at_once = dict.fromkeys(case.devices_of(ShiftableLoad), SetPoint(power=-UNLIMITED, on=True))

    def setpoints(self, plan: Plan, step: int) -> SetPoints:
        return {**super().setpoints(plan, step), **self._at_once}


def with_stores_at_rest(case: Case) -> Case:
    """Return the case in which no store can charge or discharge, nor has to, and in which no car discharges."""
    at_rest = {"max_power": 0.0, "min_soc": 0.0, "max_soc": 1.0, "end_soc": 0.0}
    stores = {name: store.model_copy(update=at_rest) for name, store in case.devices_of(Storage).items()}
    cars = {name: car.model_copy(update={"max_discharge_power": 0.0}) for name, car in case.devices_of(Vehicle).items()}
    return replace(case, devices={**case.devices, **stores, **cars})
