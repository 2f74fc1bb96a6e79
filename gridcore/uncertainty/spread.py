"""Forecast errors of a case's columns, as the chance-constrained, interval and robust controllers use them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal, Self

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Renewable, Supply
from gridcore.errors import SettingsError, suggestion
from gridcore.uncertainty.scenarios import weighted_quantile

#: How a margin is found: as an empirical quantile of the errors, or from a normal distribution.
Form = Literal["quantile", "normal"]

#: The keys of the signals for which a higher value is better for the plant.
_FAVOURABLE_KEYS = (
    *("max_import", "max_export", "max_power", "max_charge_power", "max_discharge_power", "max_soc", "efficiency"),
    *("sell_price", "long_price", "heat_price"),
)


@dataclass(frozen=True, eq=False)
class Bearing:
    """How each of a case's columns affects the plant. Every field has an entry for each of `case.columns`."""

    #: Of shape (the case's balances, columns): how much one unit of the column adds to a balance's net load, or takes
    #: from the limit of its grid or supply, in the case's power unit.
    pressures: Floats
    #: The direction of an unfavourable error: 1 where a higher value is worse, and -1 where a lower one is.
    adverse: Floats
    #: The type of the first device that uses the column, if it is that device's power, or else the signal's key.
    kinds: tuple[str, ...]
    #: That device's carrier.
    carriers: tuple[str, ...]

    @classmethod
    def of(cls, case: Case) -> Self:
        pressures = np.zeros((len(case.balances.places), len(case.columns)))
        signs: dict[str, float] = {}
        kinds: dict[str, str] = {}
        carriers: dict[str, str] = {}
        renewables, supplies = case.devices_of(Renewable), case.devices_of(Supply)
        for name, key, signal in case.signals():
            if column := signal.column:
                device, gain = case.devices[name], case.gains[name, key]
                place = case.balances.number[device.port], case.columns.index(column)
                if key == "power":
                    pressures[place] += gain * device.load_sign
                elif key == "max_import" or (key == "max_power" and name in supplies):
                    pressures[place] -= gain
                more_is_better = key in _FAVOURABLE_KEYS or (key == "power" and name in renewables)
                signs.setdefault(column, np.sign(gain) * (-1 if more_is_better else 1))
                kinds.setdefault(column, device.type if key == "power" else key)
                carriers.setdefault(column, device.port.carrier)
        adverse = np.where(pressures[0] != 0, np.sign(pressures[0]), [*signs.values()])
        return cls(pressures, adverse, tuple(kinds.values()), tuple(carriers.values()))

    @property
    def pressure(self) -> Floats:
        """The pressures on electricity."""
        return self.pressures[0]


def columns_named(case: Case, names: Sequence[str], place: str) -> Bools:
    """Return a mask over `case.columns` of those that `names` select, directly or by naming a device that uses them.

    `place` is the option that an error message names.
    """
    meant = set[str]()
    for name in names:
        signals = case.devices[name].signals.values() if name in case.devices else ()
        columns = {name} & set(case.columns) or {signal.column for signal in signals if signal.column}
        if not columns:
            hint = suggestion(name, case.columns)
            raise SettingsError(f'{place}: "{name}" is neither a column of the case nor a device that has one; {hint}')
        meant |= columns
    return np.array([column in meant for column in case.columns], dtype=bool)


@dataclass(frozen=True, eq=False)
class Spread:
    """The median forecast of a case's columns and a weighted sample of its errors, with energy as power."""

    #: The forecast, of shape (columns, steps).
    median: Floats
    #: Each path minus the median, of shape (paths, columns, steps).
    errors: Floats
    #: The probabilities of the paths, which add up to 1.
    weights: Floats
    #: Turns values of the columns, of shape (columns, steps), into the values of the devices' signals.
    conditions: Callable[[Floats], Conditions]

    def margin(self, pressure: Floats, confidence: float, form: Form) -> Floats:
        """Return the margin, of shape (steps,), that the net load's error stays below with probability `confidence`.

        `pressure` is what one unit of each column adds to the net load. The margin is never negative.
        """
        net = np.einsum("c,pct->pt", pressure, self.errors)
        if confidence <= 0.5:
            return np.zeros(net.shape[1])
        if form == "normal":
            return NormalDist().inv_cdf(confidence) * np.sqrt(self.weights @ (net - self.weights @ net) ** 2)
        return np.maximum(weighted_quantile(net, self.weights, confidence), 0)

    def margins(self, pressures: Floats, confidence: float, form: Form) -> Floats:
        """Return the `margin` of each balance, of shape (balances, steps), for pressures of (balances, columns)."""
        none = np.zeros(self.median.shape[1])
        return np.array([self.margin(row, confidence, form) if row.any() else none for row in pressures])

    def errors_at(self, pressures: Floats, confidence: float, form: Form) -> Floats:
        """Return errors of shape (columns, steps) that raise each balance's net load by its margin.

        A column that acts on several balances takes the largest error that any of them asks of it.
        """
        errors = np.zeros_like(self.median)
        for pressure, margin in zip(pressures, self.margins(pressures, confidence, form), strict=True):
            if margin.any():
                asked = self.errors_adding_up_to(pressure, margin)
                errors = np.where(np.abs(asked) > np.abs(errors), asked, errors)
        return errors

    def errors_adding_up_to(self, pressure: Floats, margin: Floats) -> Floats:
        """Return errors of shape (columns, steps) that together raise the net load by `margin` in each step.

        All columns are at the same quantile of their errors, each in the direction that raises the net load.
        """
        levels, signs = np.linspace(0.5, 1, 26), np.sign(pressure)[:, None]
        tails = np.array([weighted_quantile(signs * self.errors, self.weights, level) for level in levels]).clip(min=0)
        tails = signs * np.concatenate([0 * tails[:1], tails])
        totals, errors = np.einsum("c,lct->tl", pressure, tails), np.zeros_like(self.median)
        for column, step in np.ndindex(errors.shape):
            errors[column, step] = np.interp(margin[step], totals[step], tails[:, column, step]) * (margin[step] > 0)
        return errors


@dataclass(frozen=True, eq=False)
class TrackRecord:
    """Earlier forecasts of the same hours at the same lead time, and their errors.

    `medians`, `errors` and `sizes` have the shape (days, the case's columns, steps). The days are in time order, and
    the last is the one to be planned.
    """

    medians: Floats
    #: The actual value minus the median, or NaN where it is not known.
    errors: Floats
    #: The expected size of each error, on a scale like that of a standard deviation.
    sizes: Floats
    #: The physical bounds of each column, of shape (columns, 1).
    lowest: Floats
    highest: Floats
    #: Turns values of the columns, of shape (columns, steps), into the values of the devices' signals.
    conditions: Callable[[Floats], Conditions]
