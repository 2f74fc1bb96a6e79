"""What an agent sees: some figures about the whole plant, and the same few about each device and each near limit."""

from dataclasses import dataclass

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY
from gridcore.base.limits import clip
from gridcore.simulation.physics import ByKind, Physics
from rl.envs.actions import MARGIN, Offers, Scales, Steering, Terms
from rl.envs.lookahead import Lookahead
from rl.envs.margins import Gauge, Stress
from rl.envs.merit_order import Cleared

_PREVIEW_TOLERANCE = 1e-3
_PLANT_FIGURES, _DEVICE_FIGURES, _STORE_FIGURES, _LIMIT_FIGURES = 25, 6, 8, 8
#: No figure is larger than this.
BOUND = 5.0
#: The margin that the optimiser keeps when it teaches.
TAUGHT_MARGIN = 0.05


@dataclass(frozen=True, eq=False)
class AgentObservation:
    seen: Lookahead
    offers: Offers
    #: The offers' powers in a first merit order, which the figures describe.
    powers: Floats
    stress: Stress
    losses: Floats
    #: Of shape (states, figures), in single precision.
    figures: Floats


class Interface:
    """Both directions between a plant and an agent: its view, and the set-points that its actions stand for."""

    def __init__(self, physics: Physics, scales: Scales, *, security: bool) -> None:
        self.physics, self.steering, self.scales, self._sizes = (
            physics,
            Steering(physics),
            scales,
            np.array(scales.sizes),
        )
        self.gauge = None
        if physics.injections:
            self.gauge = Gauge(physics, self.steering.offerers, 1e-3 * scales.power, security=security)
        self._limits = self.gauge.watched if self.gauge else 0
        blocks = {
            kind: (own.stop - own.start, _DEVICE_FIGURES + _STORE_FIGURES * (kind == "storage"))
            for kind, own in self.steering.kinds.items()
        } | {"limit": (self._limits, _LIMIT_FIGURES), "surplus": (int(physics.case.grid is None), 0)}
        #: After the plant's own figures come these blocks: by kind, the number of actions and of figures for each.
        self.blocks = {kind: own for kind, own in blocks.items() if own[0]}
        self.actions = sum(count for count, _ in blocks.values())
        self.width = _PLANT_FIGURES + sum(count * figures for count, figures in blocks.values())

    def setpoints(self, view: AgentObservation, actions: Floats) -> ByKind:
        """Return the set-points for actions between -1 and 1."""
        actions, count = clip(np.nan_to_num(actions.astype(float)), -1, 1), len(self._sizes)
        terms = Terms(actions[:, :count], actions[:, count : count + self._limits], actions[:, count + self._limits :])
        found = self.steering.cleared(view.offers, view.seen, view.stress, view.losses, self.scales, terms)
        return self.steering.setpoints(found.powers, terms, view.offers, view.seen, self.scales)

    def actions_for(self, view: AgentObservation, powers: Floats) -> Floats:
        """Return actions that lead towards these powers of all devices. For the stores they are exact."""
        steering, count = self.steering, len(self._sizes)
        actions = np.zeros((len(powers), self.actions), dtype=np.float32)
        wanted = clip(powers[:, steering.places], view.offers.lowest[:, :count], view.offers.highest[:, :count])
        actions[:, :count] = (wanted - view.powers[:, :count]) / self._sizes
        if stores := steering.kinds.get("storage"):
            actions[:, stores] = (wanted[:, stores] - view.seen.store_powers[:, 0]) / self._sizes[stores]
        actions[:, steering.kinds.get("renewable", slice(0))] = 0
        levels = view.stress.offsets + (view.stress.slopes @ powers[:, steering.offerers, None])[..., 0]
        actions[:, count : count + self._limits] = clip(1 - levels, 0, TAUGHT_MARGIN) / MARGIN
        return actions

    def view(self, seen: Lookahead, state: ByKind) -> AgentObservation:
        steering, scales, sizes, count = self.steering, self.scales, self._sizes, len(seen.months)
        offers, losses = steering.offers(seen, state, scales), np.zeros(count)
        stress = Stress.none(count, len(steering.offerers))
        first = steering.cleared(offers, seen, stress, losses, scales)
        if self.gauge and self.physics.injections:
            if (by_dc := self.gauge.stress(steering.everything(offers, first.powers), seen.outages)).levels.max(
                initial=0
            ) > 1:
                first = steering.cleared(offers, seen, by_dc, losses, scales)
            powers = steering.everything(offers, first.powers)
            flow = self.physics.injections.flow(powers, seen.outages, tolerance=_PREVIEW_TOLERANCE)
            stress, losses = self.gauge.stress(powers, seen.outages, flow), np.nan_to_num(flow.losses)
        own = slice(len(sizes))
        up, down = (offers.highest - first.powers)[:, own], (first.powers - offers.lowest)[:, own]
        pressure, limits = self._network_figures(stress, first, up, down)
        figures = [
            up / sizes,
            down / sizes,
            first.powers[:, own] / sizes,
            first.dearness[:, own] / scales.price,
            pressure,
        ]
        devices = np.stack([*figures, np.broadcast_to(5 * sizes / scales.power, up.shape)], axis=2)
        blocks = {kind: devices[:, own] for kind, own in steering.kinds.items()} | {"limit": limits}
        # What the grid would deliver beyond its position.
        excess = first.powers[:, len(sizes) :].sum(axis=1) + (losses - seen.trade[:, 0]) * bool(self.physics.case.grid)
        if "storage" in blocks:
            blocks["storage"] = np.concatenate([blocks["storage"], self._store_figures(seen, state, excess)], axis=2)
        plant = self._plant_figures(seen, state, (up, down), first.price, excess, stress.levels)
        flat = np.hstack([plant, *(block.reshape(count, -1) for block in blocks.values())], dtype=np.float32)
        return AgentObservation(seen, offers, first.powers, stress, losses, clip(flat, -BOUND, BOUND))

    def _network_figures(self, stress: Stress, first: Cleared, up: Floats, down: Floats) -> tuple[Floats, Floats]:
        """Return how hard each device presses on the limits, and each limit's figures."""
        if not self._limits:
            return np.zeros_like(up), np.zeros((len(up), 0, _LIMIT_FIGURES))
        sizes, levels, slopes = self._sizes, stress.levels, stress.slopes[..., : len(self._sizes)]
        units, plants = (self.steering.kinds.get(kind, slice(0)) for kind in ("generator", "renewable"))
        if not self.physics.case.grid:  # what one device adds, the running units take back
            takers = (up + down)[:, units]
            takers = takers / np.maximum(takers.sum(axis=1, keepdims=True), 1e-300)
            slopes = slopes - slopes[..., units] @ takers[..., None]
        shifts = slopes * sizes
        # A renewable surprises most at half its size, and less the deeper it is curtailed.
        share = clip((up + down)[:, plants] / sizes[plants], 0, 1)
        unsteady = np.sqrt(share * (1.02 - share)) * np.exp(-20 * up[:, plants] / sizes[plants])
        swings = shifts[..., plants] * unsteady[:, None]
        is_marginal = (first.dearness[:, : len(sizes)] > -1e-3 * self.scales.price) & (down > 0)
        limits = [
            levels,
            5 * np.maximum(levels - 0.9, 0),
            *(np.linalg.norm(np.maximum(side * swings, 0), axis=2) for side in (1, -1)),
            np.log1p(np.abs(slopes).max(axis=2) * self.scales.power) / 2,
            (np.maximum(shifts, 0) * is_marginal[:, None]).max(axis=2),
            stress.is_indirect,
            np.abs(slopes[..., units] * up[:, None, units]).sum(axis=2),
        ]
        return 2 * (np.maximum(levels - 0.8, 0)[:, None] @ shifts)[:, 0], np.stack(limits, axis=2)

    def _store_figures(self, seen: Lookahead, state: ByKind, excess: Floats) -> Floats:
        device_model, sizes = self.physics.device_models["storage"], self._sizes[self.steering.kinds["storage"]]
        soc = state["storage"].soc
        errors = np.column_stack([excess, seen.net_loads[:, 4:]]).T[..., None] / sizes
        ahead = (soc - seen.store_socs[:, 0]) * device_model.capacity / sizes
        planned = seen.store_powers[:, 1:].swapaxes(0, 1) / sizes
        return np.stack([*clip(errors, -1, 1), *planned, ahead, soc, seen.store_socs[:, 1]], axis=2)

    def _plant_figures(
        self,
        seen: Lookahead,
        state: ByKind,
        rooms: tuple[Floats, Floats],
        next_cost: Floats,
        excess: Floats,
        levels: Floats,
    ) -> Floats:
        case, power, price = self.physics.case, self.scales.power, self.scales.price
        left, units = seen.steps_left * (case.step / DAY), self.steering.kinds.get("generator", slice(0))
        spare, nearest = [each[:, units].sum(axis=1) for each in rooms], np.zeros((len(left), 2))
        nearest[:, : levels.shape[1]] = levels[:, :2]
        prices, above_peak = np.zeros((len(left), 2)), np.zeros(len(left))
        if case.grid:
            prices, own = np.hstack(case.grid[1].marginal_prices(seen.values["grid"])), state["grid"]
            paid = np.maximum(own.peak[:, 0] * (own.month[:, 0] == seen.months), seen.trade[:, 1])
            above_peak = (excess + seen.trade[:, 0] - paid) * bool(case.grid[1].peak_price)
        net = seen.net_loads
        return np.column_stack(
            [
                *(left, np.sin(2 * np.pi * left), np.cos(2 * np.pi * left), seen.outages >= 0, nearest),
                np.column_stack([*spare, excess, above_peak, net[:, 0], net[:, 1:3] - net[:, :1], net[:, 3:]]) / power,
                np.column_stack([next_cost, prices, seen.prices - prices[:, :1]]) / price,
                seen.steps_left == 0,
            ]
        )
