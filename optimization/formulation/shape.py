"""What a compiled program depends on, besides the numbers of its windows."""

from typing import Literal, NamedTuple, Self

import numpy as np

from optimization.formulation.sizes import Investment
from optimization.formulation.window import Tree, Valuation


class Shape(NamedTuple):
    """Windows of the same shape share one compiled program."""

    steps: int
    #: The power that variables are measured in, in the case's unit.
    base_power: float
    #: In which steps a day-ahead plan gives the commitment, timetables, taps, prices and market position. After
    #: "some", units and appliances may run in fractions, and the other devices rest.
    given: Literal["none", "some", "all"] = "none"
    #: Units and appliances are committed anew, although the plan's other decisions are given.
    recommits: bool = False
    #: Without a plan, the units' commitment is given all the same.
    committed: bool = False
    #: The first step's set-points are the same in all scenarios.
    shares_first_step: bool = False
    #: What values the window's end.
    terminal: Valuation = "nothing"
    #: Limits may be broken at a high price, so that there always is an answer.
    soft: bool = False
    #: There are several scenarios.
    uncertain: bool = False
    #: Lines must keep their emergency ratings whichever other one is lost.
    secure: bool = False
    #: For how many steps a store must be able to keep up its reserve. 0 if none is held.
    endurance: int = 0
    #: The balances that must hold a reserve. None if that is electricity, with no regard to other carriers.
    reserved: tuple[int, ...] | None = None
    #: Where nothing is given, the first step of each calendar day but the first.
    day_starts: tuple[int, ...] = ()
    #: How many calendar months can each have a peak. Two serve every short window.
    months: int = 2
    #: A new peak also serves the rest of its month or year.
    shares_peaks: bool = False
    #: The steps are blocks of several lengths.
    has_blocks: bool = False
    #: `never_both` is left out, so that the program stays convex.
    relaxed: bool = False
    #: The first step's energy can be priced apart from the grid's flow, to find the devices' bands.
    has_bands: bool = False
    investments: tuple[Investment, ...] = ()

    @classmethod
    def of(cls, tree: Tree, *, soft: bool = False, secure: bool = False) -> Self:
        """Return the shape of a solve's windows."""
        window = tree.first
        conditions = window.conditions
        if not window.given_steps:
            given: Literal["none", "some", "all"] = "none"
        elif window.terminal.by == "plan":
            given = "all"
        else:
            given = "some"
        return cls(
            steps=window.steps,
            base_power=window.base_power,
            given=given,
            recommits=window.recommits,
            committed=window.by_priority,
            shares_first_step=window.shares_first_step,
            terminal=window.terminal.by,
            soft=soft,
            uncertain=len(tree.windows) > 1,
            secure=secure,
            endurance=window.reserve.endurance if window.reserve else 0,
            reserved=tuple(window.reserve.by_balance) if window.reserve and window.reserve.others is not None else None,
            day_starts=() if window.given_steps else tuple((np.flatnonzero(conditions.day_ends[:-1]) + 1).tolist()),
            months=max(len(np.unique(conditions.months)), 2),
            shares_peaks=bool(window.period_uses),
            has_blocks=window.blocks is not None,
            investments=window.investments,
        )

    @property
    def follows_plan(self) -> bool:
        """Whether a plan gives the taps, contracts, prices and market position."""
        return self.given != "none"

    @property
    def commitment(self) -> Literal["none", "some", "all"]:
        """In which steps the commitment of units and appliances is given."""
        return "none" if self.recommits else self.given
