"""What a device's formulation shows to the rest of the program."""

from dataclasses import dataclass, field

import cvxpy as cp

from gridcore.devices.base import Port


@dataclass(frozen=True, eq=False)
class Terminal:
    """A device's power, positive where it feeds, and its other decisions by their suffix in a schedule."""

    #: In the model's unit, of shape (steps,), as is all else here unless it says otherwise.
    power: cp.Expression
    #: Decisions that are powers, and so in the model's unit.
    powers: dict[str, cp.Expression] = field(default_factory=dict)
    #: Decisions that are whole numbers, such as whether a unit is on.
    switches: dict[str, cp.Expression] = field(default_factory=dict)
    #: Decisions without a unit.
    ratios: dict[str, cp.Expression] = field(default_factory=dict)
    #: What it adds to the reserve of its own carrier.
    spare: cp.Expression | float = 0.0
    #: For a device with several ports, what giving that would change at each.
    spare_flows: dict[Port, cp.Expression] = field(default_factory=dict)
    #: Of a load, what it draws and demand response could take away. Of demand response, what that takes away.
    reducible: cp.Expression | float = 0.0
    #: For a device with several ports, what it feeds at each.
    flows: dict[Port, cp.Expression] = field(default_factory=dict)
    #: Its emissions in tonnes per hour, over the base power.
    emitted: cp.Expression | float = 0.0
    #: Of shape (branches, steps): 0 where switches have opened one.
    closed: cp.Parameter | None = None
    #: Whether it can follow the meter within a band.
    follows_meter: bool = False
    #: Of the grid, with shape (1,): a power in the first step that no tariff and no limit sees. It is 0 until
    #: a search for bands frees it and gives it a price.
    unmetered: cp.Variable | None = None
    #: Of a store or a vehicle: what it draws. Its power is what it feeds, less that.
    drawn: cp.Variable | None = None
    #: A store's energy at the end of each step.
    stored: cp.Variable | None = None
    #: The square of a tap's ratio.
    squared_ratio: cp.Expression | None = None
