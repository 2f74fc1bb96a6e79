"""From a solve's answers in several scenarios to the one set of set-points that a step gets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.cases.case import Case
from gridcore.devices.state import SetPoint, SetPoints
from gridcore.uncertainty.scenarios import weighted_quantile


def merged_setpoints(case: Case, by_scenario: Sequence[SetPoints], weights: Floats) -> dict[str, SetPoint]:
    """Return the mean powers, with the median caps and shedding or, on a network, the strictest.

    The simulator curtails and sheds by itself where the balance needs it, but not for a network's limits.
    """
    if len(by_scenario) == 1:
        return dict(by_scenario[0])
    merged = {}
    for name, first in by_scenario[0].items():
        options = [setpoints[name] for setpoints in by_scenario]
        caps, sheds = np.array([(option.cap, option.shed) for option in options]).T
        if case.network:
            cap, shed = caps.min(), sheds.max()
        else:
            cap, shed = float(weighted_quantile(caps, weights, 0.5)), float(weighted_quantile(sheds, weights, 0.5))
        powers = [(option.power, option.reactive, option.extracted) for option in options]
        power, reactive, extracted = (weights @ powers).tolist()
        merged[name] = replace(first, power=power, reactive=reactive, extracted=extracted, cap=cap, shed=shed)
    return merged
