"""How far a case's columns may stray from their forecast, for the controllers that give guarantees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal, Self

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Renewable
from gridcore.errors import SettingsError, suggestion
from gridcore.uncertainty.scenarios import weighted_quantile

Form = Literal["quantile", "normal"]

#: The signals of which more is better.
_WELCOME = ("max_import", "max_export", "sell_price", "long_price")


@dataclass(frozen=True, eq=False)
class Bearing:
    """What each of a case's columns means to the plant."""

    #: What a unit of it takes from the plant's headroom.
    pressure: Floats
    #: 1 where more of it is worse, and -1 where less is.
    adverse: Floats
    #: The type of its first device, with the key if that is not the power.
    kinds: tuple[str, ...]

    @classmethod
    def of(cls, case: Case) -> Self:
        pressure, signs, kinds = dict(case.net_load_gains), dict[str, float](), dict[str, str]()
        for name, key, signal in case.signals():
            if column := signal.column:
                device, gain = case.devices[name], case.gains[name, key]
                pressure[column] -= gain * (key == "max_import")
                signs.setdefault(
                    column, np.sign(gain) * (-1 if key in _WELCOME or isinstance(device, Renewable) else 1)
                )
                kinds.setdefault(column, device.type if key == "power" else key)
        adverse = [np.sign(pressure[column]) or signs[column] for column in case.columns]
        return cls(np.array(list(pressure.values())), np.array(adverse), tuple(kinds.values()))


def columns_named(case: Case, names: Sequence[str], place: str) -> Bools:
    """Return which of the case's columns are meant by names of columns or of devices."""
    meant = set[str]()
    for name in names:
        signals = case.devices[name].signals.values() if name in case.devices else ()
        own = {name} & set(case.columns) or {signal.column for signal in signals if signal.column}
        if not own:
            hint = suggestion(name, case.columns)
            raise SettingsError(f'{place}: "{name}" is neither a column of the case nor a device that has one; {hint}')
        meant |= own
    return np.array([column in meant for column in case.columns], dtype=bool)


@dataclass(frozen=True, eq=False)
class Spread:
    """Arrays end in the shape (the case's columns, steps), and are in the columns' rates."""

    median: Floats
    #: For each path, how far it is from the median.
    errors: Floats
    weights: Floats
    #: Returns the conditions at some values of the columns.
    conditions: Callable[[Floats], Conditions]

    def margin(self, pressure: Floats, confidence: float, form: Form) -> Floats:
        """Return by how much the net load stays below the forecast's, with this confidence."""
        net = np.einsum("c,pct->pt", pressure, self.errors)
        if confidence <= 0.5:
            return np.zeros(net.shape[1])
        if form == "normal":
            return NormalDist().inv_cdf(confidence) * np.sqrt(self.weights @ (net - self.weights @ net) ** 2)
        return np.maximum(weighted_quantile(net, self.weights, confidence), 0)

    def errors_adding_up_to(self, pressure: Floats, margin: Floats) -> Floats:
        """Return errors that raise the net load by a margin. All columns are equally far into their own tails."""
        levels, signs = np.linspace(0.5, 1, 26), np.sign(pressure)[:, None]
        tails = np.array([weighted_quantile(signs * self.errors, self.weights, level) for level in levels]).clip(min=0)
        tails = signs * np.concatenate([0 * tails[:1], tails])
        totals, errors = np.einsum("c,lct->tl", pressure, tails), np.zeros_like(self.median)
        for column, step in np.ndindex(errors.shape):
            errors[column, step] = np.interp(margin[step], totals[step], tails[:, column, step]) * (margin[step] > 0)
        return errors


@dataclass(frozen=True, eq=False)
class TrackRecord:
    """Earlier forecasts of the same hours at the same lead. Arrays have the shape (days, the case's columns, steps).

    The days are in the order of time, and the last is the one to be planned.
    """

    medians: Floats
    #: What happened less the median; NaN where that is not known.
    errors: Floats
    #: How large an error was to be expected, like a standard deviation.
    sizes: Floats
    #: Of shape (columns, 1): what each can physically be.
    lowest: Floats
    highest: Floats
    conditions: Callable[[Floats], Conditions]
