"""What an agent sees: features of the whole plant, then the same few for each steered device and each near limit.

The features describe a preview, which is the merit order before any action. They are scaled to be near 1. A checkpoint
depends on their order and scaling.
"""

from dataclasses import dataclass

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY
from gridcore.base.limits import clip
from gridcore.simulation.physics import ByKind, Physics
from rl.envs.actions import MARGIN, ActionParts, Offers, Scales, Steering
from rl.envs.lookahead import Lookahead
from rl.envs.margins import LimitMonitor, NearLimits
from rl.envs.merit_order import Cleared

#: The tolerance of the preview's power flow, in per unit.
_PREVIEW_TOLERANCE = 1e-3
_PLANT_FEATURES = 25
_DEVICE_FEATURES = 6
#: A store has these on top of a device's.
_STORE_FEATURES = 8
_LIMIT_FEATURES = 8
#: Features are clipped to this magnitude.
BOUND = 5.0
#: The share of each line's rating that the optimiser keeps free on the days that an agent imitates.
TAUGHT_MARGIN = 0.05


@dataclass(frozen=True, eq=False)
class AgentObservation:
    """An agent's input before a step, with the preview that its actions then adjust."""

    lookahead: Lookahead
    offers: Offers
    #: The offers' powers in the preview, of shape (states, offers).
    powers: Floats
    limits: NearLimits
    #: The network's losses in the preview, of shape (states,).
    losses: Floats
    #: The policy's input, of shape (states, features), in single precision.
    features: Floats


class Interface:
    """Translates between a plant and an agent: from states to features, and from actions to set-points.

    With `security`, the near limits include the lines' emergency ratings after an outage.
    """

    def __init__(self, physics: Physics, scales: Scales, *, security: bool) -> None:
        self.physics, self.scales = physics, scales
        self.steering = Steering(physics)
        self._sizes = np.array(scales.sizes)
        self.monitor = None
        if physics.injections:
            self.monitor = LimitMonitor(physics, self.steering.offerers, 1e-3 * scales.power, security=security)
        self._watched = self.monitor.watched if self.monitor else 0
        blocks = {}
        for kind, span in self.steering.kinds.items():
            features = _DEVICE_FEATURES + _STORE_FEATURES if kind == "storage" else _DEVICE_FEATURES
            blocks[kind] = span.stop - span.start, features
        blocks["limit"] = self._watched, _LIMIT_FEATURES
        blocks["surplus"] = 0 if physics.case.grid else 1, 0
        #: What follows the plant's features: by kind, its number of actions, and the number of features for each.
        self.blocks = {kind: (count, features) for kind, (count, features) in blocks.items() if count}
        #: The numbers of all actions and of all features.
        self.actions = sum(count for count, _ in blocks.values())
        self.width = _PLANT_FEATURES + sum(count * features for count, features in blocks.values())

    def setpoints(self, observation: AgentObservation, actions: Floats) -> ByKind:
        """Return the set-points for actions of shape (states, actions), which are clipped to between -1 and 1."""
        actions = clip(np.nan_to_num(actions.astype(float)), -1, 1)
        margins = slice(len(self._sizes), len(self._sizes) + self._watched)
        parts = ActionParts(actions[:, : margins.start], actions[:, margins], actions[:, margins.stop :])
        offers, lookahead = observation.offers, observation.lookahead
        cleared = self.steering.cleared(offers, lookahead, observation.limits, observation.losses, self.scales, parts)
        return self.steering.setpoints(cleared.powers, parts, offers, lookahead, self.scales)

    def actions_for(self, observation: AgentObservation, powers: Floats) -> Floats:
        """Return actions that lead towards `powers`, of shape (states, all devices). For the stores they are exact."""
        steering, count = self.steering, len(self._sizes)
        offers, limits = observation.offers, observation.limits
        actions = np.zeros((len(powers), self.actions), dtype=np.float32)
        wanted = clip(powers[:, steering.places], offers.lowest[:, :count], offers.highest[:, :count])
        actions[:, :count] = (wanted - observation.powers[:, :count]) / self._sizes
        if stores := steering.kinds.get("storage"):
            actions[:, stores] = (wanted[:, stores] - observation.lookahead.store_powers[:, 0]) / self._sizes[stores]
        if renewables := steering.kinds.get("renewable"):
            actions[:, renewables] = 0
        levels = limits.offsets + (limits.slopes @ powers[:, steering.offerers, None])[..., 0]
        actions[:, count : count + self._watched] = clip(1 - levels, 0, TAUGHT_MARGIN) / MARGIN
        return actions

    def observe(self, lookahead: Lookahead, state: ByKind) -> AgentObservation:
        """Return what an agent sees of a batch of states."""
        scales, sizes = self.scales, self._sizes
        offers = self.steering.offers(lookahead, state, scales)
        preview, limits, losses = self._preview(offers, lookahead)
        steered = slice(len(sizes))
        up = (offers.highest - preview.powers)[:, steered]
        down = (preview.powers - offers.lowest)[:, steered]
        congestion, limit_features = self._network_features(limits, preview, up, down)
        device_features = np.stack(
            [
                up / sizes,
                down / sizes,
                preview.powers[:, steered] / sizes,
                preview.reduced_costs[:, steered] / scales.price,
                congestion,
                np.broadcast_to(5 * sizes / scales.power, up.shape),
            ],
            axis=2,
        )
        blocks = {kind: device_features[:, span] for kind, span in self.steering.kinds.items()}
        blocks["limit"] = limit_features
        # What the grid would deliver beyond its day-ahead position.
        imbalance = np.zeros(len(losses))
        if self.physics.case.grid:
            imbalance = preview.powers[:, len(sizes) :].sum(axis=1) + (losses - lookahead.trade[:, 0])
        if "storage" in blocks:
            store_features = self._store_features(lookahead, state, imbalance)
            blocks["storage"] = np.concatenate([blocks["storage"], store_features], axis=2)
        plant = self._plant_features(
            lookahead, state, up=up, down=down, marginal_cost=preview.price, imbalance=imbalance, levels=limits.levels
        )
        features = np.hstack([plant, *(block.reshape(len(plant), -1) for block in blocks.values())], dtype=np.float32)
        return AgentObservation(lookahead, offers, preview.powers, limits, losses, clip(features, -BOUND, BOUND))

    def _preview(self, offers: Offers, lookahead: Lookahead) -> tuple[Cleared, NearLimits, Floats]:
        """Return the merit order before any action, and the near limits and the losses of its AC power flow."""
        steering, count = self.steering, len(lookahead.months)
        no_limits, no_losses = NearLimits.none(count, len(steering.offerers)), np.zeros(count)
        preview = steering.cleared(offers, lookahead, no_limits, no_losses, self.scales)
        if not (self.monitor and self.physics.injections):
            return preview, no_limits, no_losses
        dc_limits = self.monitor.nearest(steering.device_powers(offers, preview.powers), lookahead.outages)
        if dc_limits.levels.max(initial=0) > 1:
            preview = steering.cleared(offers, lookahead, dc_limits, no_losses, self.scales)
        powers = steering.device_powers(offers, preview.powers)
        flow = self.physics.injections.flow(powers, lookahead.outages, tolerance=_PREVIEW_TOLERANCE)
        return preview, self.monitor.nearest(powers, lookahead.outages, flow), np.nan_to_num(flow.losses)

    def _network_features(
        self, limits: NearLimits, preview: Cleared, up: Floats, down: Floats
    ) -> tuple[Floats, Floats]:
        """Return how much each device loads the near limits, and the features of shape (states, limits, features).

        `up` and `down` are how far the steered devices can move from the preview, of shape (states, devices).
        """
        if not self._watched:
            return np.zeros_like(up), np.zeros((len(up), 0, _LIMIT_FEATURES))
        sizes, levels = self._sizes, limits.levels
        slopes = limits.slopes[..., : len(sizes)]
        generators = self.steering.kinds.get("generator", slice(0))
        renewables = self.steering.kinds.get("renewable", slice(0))
        if not self.physics.case.grid:  # what one device adds, the running generators take back
            participation = (up + down)[:, generators]
            participation = participation / np.maximum(participation.sum(axis=1, keepdims=True), 1e-300)
            slopes = slopes - slopes[..., generators] @ participation[..., None]
        shifts = slopes * sizes
        # A renewable surprises most at half its size, and less the deeper it is curtailed.
        share = clip((up + down)[:, renewables] / sizes[renewables], 0, 1)
        volatility = np.sqrt(share * (1.02 - share)) * np.exp(-20 * up[:, renewables] / sizes[renewables])
        swings = shifts[..., renewables] * volatility[:, None]
        is_marginal = (preview.reduced_costs[:, : len(sizes)] > -1e-3 * self.scales.price) & (down > 0)
        features = [
            levels,
            5 * np.maximum(levels - 0.9, 0),
            # How far a surplus of the renewables, and a shortfall, could raise the level.
            np.linalg.norm(np.maximum(swings, 0), axis=2),
            np.linalg.norm(np.maximum(-swings, 0), axis=2),
            np.log1p(np.abs(slopes).max(axis=2) * self.scales.power) / 2,
            # How far a marginal device could lower it at little cost.
            np.where(is_marginal[:, None], np.maximum(shifts, 0), 0.0).max(axis=2),
            limits.is_indirect,
            # How far the generators' spinning reserve could move it.
            np.abs(slopes[..., generators] * up[:, None, generators]).sum(axis=2),
        ]
        congestion = 2 * (np.maximum(levels - 0.8, 0)[:, None] @ shifts)[:, 0]
        return congestion, np.stack(features, axis=2)

    def _store_features(self, lookahead: Lookahead, state: ByKind, imbalance: Floats) -> Floats:
        """Return what stores have beyond other devices, of shape (states, stores, features)."""
        capacity = self.physics.device_models["storage"].capacity
        sizes, soc = self._sizes[self.steering.kinds["storage"]], state["storage"].soc
        # The imbalance now, and the plan's error in the net load over the next hour and the next four.
        errors = np.column_stack([imbalance, lookahead.net_loads[:, 4:]]).T[..., None] / sizes
        planned_powers = lookahead.store_powers[:, 1:].swapaxes(0, 1) / sizes
        above_plan = (soc - lookahead.store_socs[:, 0]) * capacity / sizes
        return np.stack([*clip(errors, -1, 1), *planned_powers, above_plan, soc, lookahead.store_socs[:, 1]], axis=2)

    def _plant_features(
        self,
        lookahead: Lookahead,
        state: ByKind,
        *,
        up: Floats,
        down: Floats,
        marginal_cost: Floats,
        imbalance: Floats,
        levels: Floats,
    ) -> Floats:
        """Return the features of the whole plant, of shape (states, features): times, limits, powers and prices."""
        case, count = self.physics.case, len(imbalance)
        day_left = lookahead.steps_left * (case.step / DAY)
        generators = self.steering.kinds.get("generator", slice(0))
        nearest_levels = np.zeros((count, 2))
        nearest_levels[:, : levels.shape[1]] = levels[:, :2]
        grid_prices, above_peak = np.zeros((count, 2)), np.zeros(count)
        if case.grid:
            grid, meter = case.grid[1], state["grid"]
            grid_prices = np.hstack(grid.marginal_prices(lookahead.values["grid"]))
            if case.billing.gauges:
                month_peak = np.where(meter.month[:, 0] == lookahead.months, meter.peak[:, 0], 0.0)
                above_peak = imbalance + lookahead.trade[:, 0] - np.maximum(month_peak, lookahead.trade[:, 1])
        net_loads = lookahead.net_loads
        powers = [
            up[:, generators].sum(axis=1),
            down[:, generators].sum(axis=1),
            imbalance,
            above_peak,
            net_loads[:, 0],
            net_loads[:, 1:3] - net_loads[:, :1],
            net_loads[:, 3:],
        ]
        prices = [marginal_cost, grid_prices, lookahead.prices - grid_prices[:, :1]]
        return np.column_stack(
            [
                day_left,
                np.sin(2 * np.pi * day_left),
                np.cos(2 * np.pi * day_left),
                lookahead.outages >= 0,
                nearest_levels,
                np.column_stack(powers) / self.scales.power,
                np.column_stack(prices) / self.scales.price,
                lookahead.steps_left == 0,
            ]
        )
