"""Forecasts from models that are trained anew from time to time, each used only once it exists."""

from bisect import bisect_right
from collections.abc import Mapping

from gridahead.point_in_time.scenarios import ScenarioProvider
from gridcore.control.interface import InformationSet


class WalkForwardProvider:
    """Answers for a row with the provider whose models were the newest at its beginning.

    `providers` are keyed by the row at which their models were trained, in rising order. They share one timeline.
    """

    def __init__(self, providers: Mapping[int, ScenarioProvider]) -> None:
        self._rows, self._providers = list(providers), list(providers.values())
        self.timeline, self.basis = self._providers[0].timeline, self._providers[0].basis

    def at(self, now: int) -> ScenarioProvider:
        """Return the provider that is in use at the beginning of row `now`."""
        count = bisect_right(self._rows, now)
        assert count, "no model has been trained by then"
        return self._providers[count - 1]

    def look(self, now: int, start: int, stop: int, *, day_ahead: bool = False) -> InformationSet:
        return self.at(now).look(now, start, stop, day_ahead=day_ahead)

    def look_ahead(self, now: int, steps: int) -> InformationSet:
        return self.at(now).look_ahead(now, steps)

    @property
    def warnings(self) -> dict[tuple[str, str], str]:
        """By flag and column, the first warning of any of the providers."""
        warnings: dict[tuple[str, str], str] = {}
        for provider in self._providers:
            warnings |= {key: text for key, text in provider.warnings.items() if key not in warnings}
        return warnings
