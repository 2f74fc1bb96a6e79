"""A meshed network's limits as lazy constraints: rows in the injections, each added once an answer violates it."""

from collections.abc import Mapping
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridcore.base.arrays import Floats, Ints
from gridcore.networks import INTACT, Flow, Network
from gridcore.networks.ptdf import DcFactors
from optimization.formulation.model import Model
from optimization.formulation.networks.violations import line_violation, voltage_violation

#: Rows aim this far inside a limit, and are added or moved from half as far: a share of a rating, and per unit.
_LINE_MARGIN, _VOLTAGE_MARGIN = 1e-3, 4e-5
#: The change of an injection, in the model's unit, by which a voltage's tangent is found.
_NUDGE = 1e-3
#: Where the AC power flow does not converge, the branch with the widest angle may keep this share of its flow.
_NARROWING = 0.75
#: An outage gets an AC power flow where its factors put a branch above this share of the rating.
_SUSPECT = 0.85
#: In units of the price level: above any change of dispatch, and below unserved energy.
_INSECURITY_PRICE = 3.0


class LimitKey(NamedTuple):
    """Which limit a row stands for."""

    #: "line" for a branch's apparent power, "active" for its DC flow alone, "outage" for its apparent power after the
    #: loss of another, "angle" for its flow where no AC power flow exists, or "voltage".
    kind: str
    step: int
    #: Its number among the rated branches or the watched buses. For an angle, it is among all branches.
    element: int
    #: 1 for an upper limit, and -1 for a lower one.
    side: int
    #: The branch that is out of service.
    outage: int = INTACT


class LimitRows:
    """The rows `slopes @ powers - excess <= bound` that one solve has added.

    None is ever removed, so that the solver keeps its basis. One that is given up gets an infinite bound.
    """

    def __init__(self, powers: Ints, width: int) -> None:
        """Start without rows. `powers` has the injections' columns, (injections, steps), in a program of `width`."""
        self._powers, self._width = powers, width
        self._columns: list[Ints] = []
        self._entries: list[Floats] = []
        self.bounds: list[float] = []
        #: By limit, the number of the row that stands for it now.
        self.numbers: dict[LimitKey, int] = {}

    def add(self, key: LimitKey, slopes: Floats, bound: float, excess: int | None = None) -> None:
        """Add a limit's row, and give up its earlier one. `excess` is the column of its violation, if it is soft."""
        if key in self.numbers:
            self.bounds[self.numbers[key]] = np.inf
        self.numbers[key] = len(self.bounds)
        self.append(self._powers[:, key.step], slopes, bound, excess)

    def append(self, columns: Ints, slopes: Floats, bound: float, excess: int | None) -> None:
        """Add a row in these columns that no later one replaces."""
        columns, entries = columns[np.abs(slopes) > 1e-7], slopes[np.abs(slopes) > 1e-7]
        self._columns.append(columns if excess is None else np.append(columns, excess))
        self._entries.append(entries if excess is None else np.append(entries, -1.0))
        self.bounds.append(bound)

    def matrix(self) -> sparse.csr_array:
        """Return the left sides, of shape (rows, the program's columns)."""
        entries, columns = np.concatenate([[], *self._entries]), np.concatenate([[], *self._columns]).astype(int)
        return sparse.csr_array(
            (entries, columns, np.cumsum([0, *map(len, self._columns)])), (len(self.bounds), self._width)
        )


class LazyLimits:
    """Finds the line and voltage limits that an answer violates in an AC power flow, and writes their rows.

    A line's row has the slopes of DC flow, and a bound that the AC flow sets. A voltage's row is its tangent.
    """

    def __init__(self, model: Model, network: Network) -> None:
        self._model, self._network, self._injections = model, network, model.case.injections
        self._factors = DcFactors(network, self._injections.to_buses)
        self._limited = limited = np.flatnonzero(np.isfinite(network.max_power))
        self._watched = watched = network.floating if network.schedules_reactive else network.floating[:0]
        self._voltages = np.ones((len(network.buses), model.steps))
        #: The apparent power that each branch keeps free in the next solve, beyond the rows' own margin.
        self.margins: Floats | None = None
        excess: dict[str, cp.Variable | float] = {}
        if len(limited):
            # Where generators hold voltages, other set-points might cure what only the AC flow shows.
            excess["line"] = line_violation(model, network, limited, excused=not network.schedules_reactive)
            if not network.schedules_reactive:
                excess["active"] = line_violation(model, network, limited)
            if model.shape.secure:
                excess["outage"] = model.variable(0, shape=(len(limited), model.steps))
                model.pay_energy(_INSECURITY_PRICE, excess["outage"])
        if len(watched):
            excess["voltage"] = voltage_violation(model, network, watched, lambda: self._voltages[:, model.adopted])
        self._excess = {kind: amount for kind, amount in excess.items() if isinstance(amount, cp.Variable)}

    def ac_flow(self, powers: Floats, outages: Ints) -> Flow:
        """Return the AC power flow of the model's injections times its base power, of shape (steps, injections)."""
        if self._injections.has_tap:
            powers = np.column_stack([powers[:, :-1], powers[:, -1] / self._model.base_power])
        return self._injections.flow(powers, outages)

    def correct(self, rows: LimitRows, x: Floats, powers: Floats, flow: Flow, *, may_loosen: bool) -> bool:
        """Add or move a row for each limit that an answer violates, and return whether there is any.

        A row that binds although the AC flow has room left is loosened, so that no more is given up than needed.
        """
        before = list(rows.bounds)
        steps = np.arange(len(powers))
        self._voltages = np.nan_to_num(np.abs(flow.voltage.T))
        binds = rows.matrix() @ x > np.array(rows.bounds) - 1e-7
        loose = {key for key, number in rows.numbers.items() if may_loosen and binds[number]}
        excess_columns = {kind: self._model.columns(amount) for kind, amount in self._excess.items()}
        review = _Review(rows, x, powers, loose, excess_columns)
        intact = self._factors.flows(powers)
        active = self._factors.without(intact, flow.outages)
        carried = np.where(flow.converged[:, None], flow.branch_power, np.abs(active))
        self._limit_lines(review, "line", steps, flow.outages, active, carried)
        if "active" in self._excess:
            self._limit_lines(review, "active", steps, flow.outages, active, np.abs(active))
        if "outage" in self._excess and len(self._limited):
            self._secure(review, intact, carried, steps[(flow.outages == INTACT) & flow.converged])
        if len(self._watched):
            self._limit_voltages(review, flow)
        if rows.bounds == before:
            self._narrow_angles(review, active, steps[~flow.converged], flow.outages)
        return rows.bounds != before

    def congestion(self, duals: Mapping[LimitKey, float], powers: Floats, outages: Ints) -> Floats:
        """Return (buses, steps): by how much the objective rises with a unit more demand, through the binding rows.

        A line's row moves with a bus by its PTDF, and a voltage's by its tangent in the AC flow.
        """
        buses, unit = len(self._network.buses), self._model.base_power
        by_bus = DcFactors(self._network, sparse.eye_array(buses, format="csr"))
        rises = np.zeros((buses, len(powers)))
        for key, dual in duals.items():
            if key.kind == "voltage":
                step, nudges = powers[key.step], _NUDGE * unit * np.eye(buses + 1, buses)
                ratio = np.full(buses + 1, step[-1] / unit) if self._injections.has_tap else None
                injection = self._injections.injection(step[None]) + nudges
                outage = outages[key.step].repeat(buses + 1)
                flow = self._injections.power_flow.solve(injection, outage, slack_ratio=ratio)
                voltages = np.abs(flow.voltage[:, self._watched[key.element]])
                slopes = (voltages[:-1] - voltages[-1]) / _NUDGE
            else:
                branch = key.element if key.kind == "angle" else self._limited[key.element]
                slopes = by_bus.slopes(np.array(branch), np.array(key.outage))
            # More demand lowers the row's left side, like a bound that rises by the slope.
            rises[:, key.step] += dual * key.side * slopes
        return rises

    def _secure(self, review: "_Review", intact: Floats, carried: Floats, steps: Ints) -> None:
        """Keep the emergency ratings after the loss of any one branch (N-1), in these steps.

        `intact` and `carried` are the DC flows and the apparent powers before the loss, of shape (all steps, branches).
        """
        lost, ratings = self._network.redundant, self._network.emergency_power
        reactive = np.maximum(carried**2 - intact**2, 0)
        suspects = []
        for step in steps:
            after = intact[step] + self._factors.by_outage[lost] * intact[step, lost, None]
            loading = np.sqrt(after**2 + reactive[step]) / ratings
            # A line's worst outage is taken first. The others seldom matter once that is met.
            worst = lost[loading.argmax(axis=0)[loading.max(axis=0) > _SUSPECT]] if len(lost) else lost
            suspects += [(step, outage) for outage in set(worst.tolist())]
        earlier = {(key.step, key.outage) for key in review.rows.numbers if key.kind == "outage"}
        if pairs := sorted(earlier | set(suspects)):
            steps, outages = np.array(pairs).T
            flow, active = self.ac_flow(review.powers[steps], outages), self._factors.without(intact[steps], outages)
            carried = np.where(flow.converged[:, None], flow.branch_power, np.abs(active))
            self._limit_lines(review, "outage", steps, outages, active, carried)

    def _limit_lines(
        self, review: "_Review", kind: str, steps: Ints, outages: Ints, active: Floats, carried: Floats
    ) -> None:
        """Add or move the rows of one kind of line limit, in some states: pairs of a step and an outage.

        `active` and `carried` are the DC flows and the apparent powers, of shape (states, branches).
        """
        rows, excess = review.rows, review.excess.get(kind)
        limited, unit = self._limited, self._model.base_power
        ratings, active = self._network.ratings(outages)[:, limited], active[:, limited]
        if self.margins is not None and kind == "line":
            ratings = ratings - self.margins[limited]
        headroom = ratings * (1 - _LINE_MARGIN) - carried[:, limited]
        left = (headroom + (0 if excess is None else unit * review.x[excess[:, steps].T])) / (_LINE_MARGIN * ratings)
        states = {pair: state for state, pair in enumerate(zip(steps.tolist(), outages.tolist(), strict=True))}
        loose = [(states.get((key.step, key.outage)), key.element) for key in review.loose if key.kind == kind]
        moved = [(state, line) for state, line in loose if state is not None and left[state, line] > 1]
        for state, line in [*np.argwhere(left < -0.5).tolist(), *moved]:
            side = -1 if active[state, line] < 0 else 1
            step = int(steps[state])
            key = LimitKey(kind, step, line, side, int(outages[state]))
            slopes = side * self._factors.slopes(limited[line], outages[state])
            bound = float(headroom[state, line] + slopes @ review.powers[step]) / unit
            if key in rows.numbers:
                rows.bounds[rows.numbers[key]] = bound
            else:
                rows.add(key, slopes, bound, None if excess is None else excess[line, step])

    def _limit_voltages(self, review: "_Review", flow: Flow) -> None:
        """Add a tangent for each voltage that is too near a limit, or further from it than its row needs to keep it."""
        network, watched, unit = self._network, self._watched, self._model.base_power
        excess = review.excess.get("voltage")
        voltage = np.abs(flow.voltage[:, watched])
        headroom = np.array([network.max_voltage[watched] - voltage, voltage - network.min_voltage[watched]])
        left = headroom + (0 if excess is None else review.x[excess.T])
        redrawn = left < _VOLTAGE_MARGIN / 2
        for key in review.loose:
            if key.kind == "voltage":
                at = int(key.side < 0), key.step, key.element
                redrawn[at] |= left[at] > 2 * _VOLTAGE_MARGIN
        for step in np.flatnonzero(redrawn.any(axis=(0, 2))).tolist():
            powers = review.powers[step]
            nudged = self.ac_flow(powers + _NUDGE * unit * np.eye(len(powers)), flow.outages[step].repeat(len(powers)))
            tangents = np.nan_to_num((np.abs(nudged.voltage[:, watched]) - voltage[step]) / _NUDGE)
            for is_lower, bus in np.argwhere(redrawn[:, step]).tolist():
                side = -1 if is_lower else 1
                bound = headroom[is_lower, step, bus] - _VOLTAGE_MARGIN + side * tangents[:, bus] @ powers / unit
                column = None if excess is None else excess[bus, step]
                review.rows.add(LimitKey("voltage", step, bus, side), side * tangents[:, bus], bound, column)

    def _narrow_angles(self, review: "_Review", active: Floats, steps: Ints, outages: Ints) -> None:
        """Cut the widest angle across a branch, in the steps that no AC flow can carry."""
        for step in steps.tolist():
            branch = int(np.abs(self._network.impedance * active[step]).argmax())
            side = -1 if active[step, branch] < 0 else 1
            slopes = side * self._factors.slopes(np.array(branch), outages[step])
            bound = slopes @ review.powers[step] - (1 - _NARROWING) * abs(active[step, branch])
            review.rows.add(LimitKey("angle", step, branch, side), slopes, bound / self._model.base_power)


class _Review(NamedTuple):
    """An answer that is being checked."""

    rows: LimitRows
    x: Floats
    #: The injections in the case's unit, of shape (steps, injections).
    powers: Floats
    #: The rows that bind, and may be loosened.
    loose: set[LimitKey]
    #: By kind of row, the columns of the variables that let it be violated.
    excess: dict[str, Ints]
