"""The margins that the lines of a mesh keep for forecast error."""

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions, Ensemble
from gridcore.control.interface import Plan
from gridcore.devices import Generator
from gridcore.networks.ptdf import DcFactors

#: In root-mean-square errors of a line's flow. Errors have heavy tails, and several lines bind at once.
_DEVIATIONS = 3.0
_LARGEST_SHARE = 0.2


class LineMargins:
    """Carries the errors of loads and renewables in the coming step to each line's flow, by its PTDF."""

    def __init__(self, case: Case) -> None:
        assert case.network is not None
        self._case, self._ratings = case, case.network.max_power
        self._by_device = DcFactors(case.network, case.injections.to_buses).by_device[:, : len(case.devices)]
        self._uncertain = {
            name: place
            for place, (name, device) in enumerate(case.devices.items())
            if device.load_sign and device.is_electric
        }

    def of(self, paths: Ensemble, assumed: Conditions, plan: Plan) -> Floats:
        """Return the power that each branch keeps free, if the first step is planned as `assumed`.

        `paths` hold what past errors say of that step. The grid takes up their sum, or else the running generators.
        """
        case, errors = self._case, np.zeros((len(paths.members), len(self._case.devices)))
        for name, place in self._uncertain.items():
            powers = np.array([member.values[name]["power"][0] for member in paths.members])
            errors[:, place] = case.devices[name].load_sign * (assumed.values[name]["power"][0] - powers)
        shares = np.zeros(len(case.devices))
        for name, unit in () if case.grid else case.devices_of(Generator).items():
            if plan.columns[Quantity.ON.of(name)][0] > 0.5:
                shares[list(case.devices).index(name)] = min(
                    unit.max_power - unit.min_power, unit.ramp_per_hour * case.step_h, 1e9
                )
        errors -= errors.sum(axis=1, keepdims=True) * shares / (shares.sum() or 1)
        deviations = np.sqrt(paths.weights @ (errors @ self._by_device.T) ** 2)
        return np.minimum(_DEVIATIONS * deviations, _LARGEST_SHARE * self._ratings)
