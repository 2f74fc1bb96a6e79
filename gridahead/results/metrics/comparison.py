"""Which run of a backtest is the best that can really be operated, and what it saves, in figures and in words."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from gridahead.operation.controllers import Run
from gridahead.operation.rolling import Operation
from gridahead.results.base import BLANK, money, money_column, money_decimals, number_column, percent_column
from gridahead.results.metrics.bill import batteries
from gridahead.results.metrics.daily_costs import daily_costs
from gridahead.results.metrics.significance import DailyCosts, Difference, cost_difference
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Device, Grid, Hub, Inverter, Load, Market, Renewable, ShiftableLoad, Storage
from gridcore.errors import listing
from gridcore.series.findings import counted

#: Costs that differ by less than this, in the case's currency, are a tie. A report could not show the difference.
_LEAST_MONEY = 0.005
#: Unserved energies within this share of each other count as equal.
_UNSERVED_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Comparison:
    """A backtest's runs, measured against `idle`, `rule` and `optimum`. Costs are in the case's currency."""

    case: Case
    runs: Mapping[str, Run]
    operations: Mapping[str, Operation]
    #: The loads, available powers and prices that came about.
    actual: Conditions
    #: By run and uncertain column, the pinball loss of the day-ahead forecasts, in percent of the column's peak.
    losses: Mapping[str, Mapping[str, float]]

    def yardstick(self, controller: str) -> float | None:
        """Return the cost of `idle`, `rule` or `optimum`, or None if no run of that name has that controller."""
        is_there = controller in self.runs and self.runs[controller].controller.name == controller
        return self.operations[controller].cost if is_there else None

    def saving(self, name: str, against: str = "idle") -> float | None:
        """Return how much less a run cost than a yardstick, or None without that yardstick."""
        cost = self.yardstick(against)
        return None if cost is None else cost - self.operations[name].cost

    def score(self, name: str) -> float | None:
        """Return the share of the way from `rule` to `optimum` that a run goes, or None if there is no such way."""
        rule, optimum = self.yardstick("rule"), self.yardstick("optimum")
        if rule is None or optimum is None or math.isclose(rule, optimum, rel_tol=1e-6, abs_tol=1e-9):
            return None
        return (rule - self.operations[name].cost) / (rule - optimum)

    def possible_saving(self, against: str) -> float | None:
        """Return how much less `optimum` cost than a yardstick, or None if either is absent or it saved nothing."""
        saving = None if self.yardstick("optimum") is None else self.saving("optimum", against)
        return saving if saving is not None and saving > self._tolerance else None

    def difference(self, name: str, against: str) -> Difference | None:
        """Return how much more a run cost than another, with its interval, or None if there are too few days."""
        return cost_difference(self._daily_costs[name], self._daily_costs[against])

    def is_tie(self, difference: Difference) -> bool:
        """Return whether a difference could be 0, so that other days might reverse the order of the two runs."""
        return difference.low <= self._tolerance and difference.high >= -self._tolerance

    @cached_property
    def _daily_costs(self) -> dict[str, DailyCosts]:
        return {name: daily_costs(self.case, operation, self.actual) for name, operation in self.operations.items()}

    def uses_forecast(self, name: str) -> bool:
        """Return whether a run looks ahead. `rule` and `idle` do only for devices that they leave to the plan."""
        controller = self.runs[name].controller.name
        if controller not in ("rule", "idle"):
            return True
        return any(_is_left_to_the_plan(device, controller) for device in self.case.devices.values())

    @cached_property
    def pinball(self) -> pd.DataFrame:
        """The `losses` by run (rows) and column, of the runs that need a forecast and do not know the future."""
        names = [name for name in self.losses if self.uses_forecast(name) and self.runs[name].basis != "perfect"]
        return pd.DataFrame.from_dict({name: self.losses[name] for name in names}, orient="index", dtype=float)

    def is_operable(self, name: str) -> bool:
        """Return whether a run makes do with what a real plant knows at the time."""
        run = self.runs[name]
        return not self.uses_forecast(name) or (run.basis != "perfect" and run.readings != "no_delay")

    @cached_property
    def baselines(self) -> list[str]:
        """Those of `idle` and `rule` that are there."""
        return [name for name in ("idle", "rule") if self.yardstick(name) is not None]

    @cached_property
    def best(self) -> str:
        """The cheapest operable run of those with the least unserved energy and the fewest violations.

        A tie goes to `rule`, then to `idle`, and then to the run that comes first.
        """
        return self._best_of([*reversed(self.baselines), *self._controllers])

    @cached_property
    def best_controller(self) -> str:
        """The best run other than `rule` and `idle`."""
        return self.best if self.best not in self.baselines else self._best_of(self._controllers)

    @property
    def _controllers(self) -> list[str]:
        # Without a model, `naive` is the same run as the one that was asked for, whose name says more.
        return sorted((name for name in self.runs if name not in self.baselines), key=lambda name: name == "naive")

    @cached_property
    def _tolerance(self) -> float:
        return max(_LEAST_MONEY, 1e-6 * abs(self.operations["perfect"].cost))

    def _best_of(self, names: Iterable[str]) -> str:
        unserved = {name: self.operations[name].happened.unserved_energy for name in names if self.is_operable(name)}
        most_unserved = (1 + _UNSERVED_TOLERANCE) * min(unserved.values()) + 1e-9
        violations = {name: self._violations(name) for name, energy in unserved.items() if energy <= most_unserved}
        fewest = min(violations.values())
        costs = {name: self.operations[name].cost for name, count in violations.items() if count == fewest}
        return next(name for name, cost in costs.items() if cost <= min(costs.values()) + self._tolerance)

    def _violations(self, name: str) -> int:
        return len(self.operations[name].happened.violations)

    @property
    def columns(self) -> dict[str, list[str]]:
        """The cells of a table that sets the runs side by side, by the column's title."""
        costs = [self.operations[name].cost for name in self.runs]
        savings = [self.saving(name) for name in self.runs]
        decimals = money_decimals([*costs, *savings])
        # Where the rule is the cheaper of the two, a dearer run would have the higher score.
        scores = [self.score(name) if self.possible_saving("rule") else None for name in self.runs]
        has_models = any(run.basis == "trained" for run in self.runs.values())
        losses = self.pinball.mean(axis=1).to_dict() if has_models else {}
        return {
            "Run": list(self.runs),
            f"Cost, {self.case.currency}": money_column(costs, decimals),
            "Pinball, %": number_column(map(losses.get, self.runs)),
            "Saving": money_column(savings, decimals),
            "Score": percent_column(scores),
            "Above the best (95 % interval)": [self._above_the_best(name, decimals) for name in self.runs],
            "Violations": [str(self._violations(name)) for name in self.runs],
        }

    def _above_the_best(self, name: str, decimals: int) -> str:
        if (difference := self._from_the_best(name)) is None:
            return BLANK
        cost, low, high = money_column(difference, decimals)
        return f"{'tie: ' if self.is_tie(difference) else ''}{cost} ({low} to {high})"

    def words_for(self, name: str) -> str:
        """Return what a sentence calls a run: `idle` and `rule` by what they mean in this case, and others by name."""
        if name not in self.baselines:
            return f'"{name}"'
        if name == "rule":
            return "the self-consumption rule" if batteries(self.case) else "the rule"
        lacking = []
        if stores := self.case.devices_of(Storage):
            lacking.append("no battery" if len(batteries(self.case)) == len(stores) else "no storage")
        if self.case.devices_of(ShiftableLoad):
            lacking.append("no load shifting")
        return " and ".join(lacking) or ("no replanning" if self.uses_forecast(name) else "no control")

    def headline(self, period: str) -> str:
        """Return the sentence on the best run. `period` is a phrase such as "over 7 days"."""
        best, rival = self.best, self.best_controller
        if best in self.baselines:
            lead = self.operations[rival].cost - self.operations[best].cost
            words, amount = self.words_for(best), self._money(abs(lead))
            words = words if best == "rule" else f"running with {words}"
            if abs(lead) <= self._tolerance:
                cost = money(self.operations[best].cost, self.case.currency)
                opening = f'No controller beat {words} {period}: "{rival}" cost the same {cost}'
            else:
                outcome = f"{amount} more" if lead > 0 else f"{amount} less, but {self._faults(rival)}"
                opening = f'{words.capitalize()} did best {period}: "{rival}" cost {outcome}'
            has_flexibility = any(isinstance(device, Storage | ShiftableLoad) for device in self.case.devices.values())
            if best == "rule" and "idle" in self.baselines and has_flexibility:
                return f"{opening}. The rule {self._against(best, 'idle', with_share=True)}"
            return opening
        if not self.baselines:
            return self._against_the_optimum(best, period)
        clauses = [self._against(best, name, with_share=name == self.baselines[-1]) for name in self.baselines]
        if all(clause.startswith("saved") for clause in clauses):
            clauses[1:] = [clause.removeprefix("saved ") for clause in clauses[1:]]
        return f'{period[0].upper()}{period[1:]}, "{best}" {", and ".join(clauses)}'

    def _against_the_optimum(self, name: str, period: str) -> str:
        """Return a sentence on a run's cost, for a backtest with neither `idle` nor `rule`."""
        cost, optimum = self.operations[name].cost, self.yardstick("optimum")
        opening = f'"{name}" cost {money(cost, self.case.currency)} {period}'
        if optimum is None or cost < optimum - self._tolerance:
            return opening
        excess = f"{money(cost - optimum, self.case.currency)} more than"
        return f"{opening}, {excess if cost > optimum + self._tolerance else 'the same as'} the optimum"

    def _against(self, name: str, baseline: str, *, with_share: bool) -> str:
        """Return a clause on what a run saved against a baseline, and what share that is of the possible saving."""
        saving = self.operations[baseline].cost - self.operations[name].cost
        words = self.words_for(baseline)
        if abs(saving) <= self._tolerance:
            return f"saved nothing against {words}"
        if saving < 0:
            faults = f" (which {self._faults(baseline)})" if self._violations(baseline) else ""
            return f"cost {self._money(-saving)} more than {words}{faults}"
        possible = self.possible_saving(baseline)
        if not with_share or possible is None or saving > possible + self._tolerance:
            return f"saved {self._money(saving)} against {words}"
        share = f"{100 * saving / possible:.0f} % of the possible {self._money(possible)}"
        return f"saved {self._money(saving)} against {words}: {share}"

    def _money(self, amount: float) -> str:
        """Format a difference in cost with the decimals that all in the headline share, unless it would show as 0."""
        compared = [self.best_controller, *self.baselines]
        differences = [self.operations[name].cost - self.operations[self.best].cost for name in compared]
        decimals = money_decimals([*differences, *map(self.possible_saving, self.baselines)])
        return money(amount, self.case.currency, decimals if amount >= 1 else 2)

    def _faults(self, name: str) -> str:
        """Return a clause on a run's violations."""
        unserved = self.operations[name].happened.unserved_energy
        detail = f" with {unserved:,.{0 if unserved >= 100 else 2}f} {self.case.power_unit}h unserved"
        return f"had violations in {counted(self._violations(name), 'step')}{detail if unserved else ''}"

    def _is_another_name(self, name: str) -> bool:
        """Return whether a run is `naive`, and the same as one that was asked for."""
        return name == "naive" and list(self.operations.values()).count(self.operations[name]) > 1

    def _from_the_best(self, name: str) -> Difference | None:
        """Return how much more than the best a run cost, if it is another one that a plant could operate."""
        is_rival = name != self.best and self.is_operable(name) and not self._is_another_name(name)
        return self.difference(name, self.best) if is_rival else None

    @property
    def caveats(self) -> list[str]:
        """Sentences on what the headline leaves out: violations, ties, closing costs, and why there is no score."""
        sentences = [f'"{self.best}" {self._faults(self.best)}.'] if self._violations(self.best) else []
        sentences += [
            f'"{name}" cost less than "{self.best}", but {self._faults(name)}.'
            for name in self.runs
            if self.is_operable(name)
            and self.operations[name].cost < self.operations[self.best].cost - self._tolerance
            and not self._is_another_name(name)
        ]
        if tied := [name for name in self.runs if (found := self._from_the_best(name)) and self.is_tie(found)]:
            sentences.append(
                f'These days cannot tell "{self.best}" from {listing(tied)}: the difference could well be 0.'
            )
        compared = dict.fromkeys([self.best, self.best_controller, *self.baselines])
        closing_costs = {name: self.operations[name].closing_cost for name in compared}
        if owing := {name: cost for name, cost in closing_costs.items() if abs(cost) > self._tolerance}:
            listed = ", ".join(f"{name} {cost}" for name, cost in zip(owing, money_column(owing.values()), strict=True))
            sentences.append(f"Costs include energy that is missing at the end, in {self.case.currency}: {listed}.")
        if "rule" in self.baselines and self.yardstick("optimum") is not None and not self.possible_saving("rule"):
            sentences.append("The optimum cost no less than the rule, so no score is shown.")
        return sentences


def _is_left_to_the_plan(device: Device, controller: str) -> bool:
    """Return whether `rule` or `idle` takes a set-point of this device from the day-ahead plan."""
    if device.sets_reactive:
        return True
    if isinstance(device, Grid):
        return device.imbalance is not None
    if isinstance(device, Storage):
        return controller == "rule" and (device.has_targets or not device.is_electric)
    if isinstance(device, ShiftableLoad):
        return controller == "rule"
    return not isinstance(device, Load | Renewable | Inverter | Hub | Market)
