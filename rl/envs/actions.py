"""From an agent's actions to set-points that balance and are within the devices' limits.

The set-points are a merit order of the step's forecast under the network's nearest limits. The actions, each from -1
to 1, adjust that merit order: each generator's bid, each store's power, each renewable's cap, each limit's margin and
an island's surplus. So actions of 0 are a sound start, though one that knows nothing of later steps or forecast error.

Power is in the case's unit and is positive where it feeds the bus. A "state" is one of the plants in a batch.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gridcore.base.arrays import Floats, Ints
from gridcore.base.limits import UNLIMITED, clip
from gridcore.base.settings import Settings
from gridcore.devices import Storage
from gridcore.devices.base import ELECTRICITY
from gridcore.devices.state import SetPoint
from gridcore.errors import CaseError
from gridcore.simulation.physics import ByKind, Physics
from rl.envs.lookahead import Lookahead
from rl.envs.margins import NearLimits
from rl.envs.merit_order import Cleared, clear

#: An action of 1 lowers a bid by this share of the typical price.
BID = 0.5
#: An action of 1 keeps this share of a limit free.
MARGIN = 0.3
#: An action of 1 schedules this share of the typical demand as an island's surplus.
SURPLUS = 0.05
#: The share of its size by which a renewable may exceed its forecast, once its action is just below 0.
_HEADROOM = 0.2
#: An offer without a limit gets this many times the typical demand.
_FAR = 1e3
#: Keys of a device that the merit order does not model.
_UNSUPPORTED_KEYS = ("cycle_life", "standing_loss", "heat_led")


class Scales(Settings):
    """The typical magnitudes of a case on its training days, which scale an agent's features and actions."""

    #: The range of power of each steered device.
    sizes: tuple[float, ...]
    #: The mean demand.
    power: float
    #: The mean price of imported energy, or on an island the median of the generators' energy costs.
    price: float


@dataclass(frozen=True, eq=False)
class Offers:
    """The ranges of power and the prices of energy that enter the merit order, of shape (states, offers).

    Each steered device has one offer. A grid adds two: for import up to the day-ahead position, and beyond it.
    """

    lowest: Floats
    highest: Floats
    costs: Floats
    #: The powers of the loads that cannot be shed, and 0 for other devices, of shape (states, all devices).
    given: Floats


class ActionParts(NamedTuple):
    """An agent's actions, split by what they adjust."""

    #: Of shape (states, steered devices).
    devices: Floats
    #: Of shape (states, near limits).
    margins: Floats
    #: Of shape (states, 1) on an island, and (states, 0) with a grid.
    surplus: Floats


class Steering:
    """Makes the offers of a case's devices, clears them under an agent's actions, and returns the set-points.

    Generators, renewables, stores and loads with a `shed_cost` are steered. The grid and the other loads only enter
    the balance. A case with any other device raises a `CaseError` that names it.
    """

    def __init__(self, physics: Physics) -> None:
        self.physics, self.case = physics, physics.case
        device_models = physics.device_models
        # The kinds that can be steered, in the order of their actions. Checkpoints depend on that order.
        self._offer_makers = {
            "generator": self._generator_offers,
            "renewable": self._renewable_offers,
            "storage": self._storage_offers,
            "load": self._load_offers,
        }
        for name in self.case.devices:
            if obstacle := self._obstacle(name):
                raise CaseError(f'an agent cannot steer "{name}", which {obstacle}; use a scheduler, or leave it out')

        places: dict[str, Ints] = {
            kind: device_models[kind].places for kind in self._offer_makers if kind in device_models
        }
        self._sheddable = np.zeros(0, dtype=int)
        if "load" in places:
            self._sheddable = np.flatnonzero(device_models["load"].may_shed)
            places["load"] = places["load"][self._sheddable]
        #: By kind, where its devices are among the steered ones.
        self.kinds: dict[str, slice] = {}
        start = 0
        for kind, kind_places in places.items():
            if len(kind_places):
                self.kinds[kind] = slice(start, start + len(kind_places))
                start += len(kind_places)
        #: Where the steered devices are among all of the case's.
        self.places: Ints = np.concatenate([np.zeros(0, dtype=int), *places.values()])
        #: For each offer, where its device is among all of the case's.
        self.offerers: Ints = (
            np.append(self.places, device_models["grid"].places.repeat(2)) if self.case.grid else self.places
        )
        self._to_devices = np.eye(len(self.case.devices))[self.offerers]

    def _obstacle(self, name: str) -> str | None:
        """Return in words why a device cannot be part of an agent's case, or None if it can."""
        device = self.case.devices[name]
        if device.port.carrier != ELECTRICITY:
            return "has another carrier than electricity"
        if self.physics.kinds.get(name) not in (*self._offer_makers, "grid"):
            return f"is of type {device.type}"
        keys = [key for key in _UNSUPPORTED_KEYS if getattr(device, key, None)]
        if store := self.case.devices_of(Storage).get(name):
            keys += [f"{key}: false" for key in store.grid_bans]
            keys += [f"a {key} that changes with time" for key in store.signals]
        if self.case.grid and name == self.case.grid[0]:  # an agent sees the month's peak, and no other register
            grid = self.case.grid[1]
            keys += [key for key in ("tiers", "netting") if getattr(grid, key)]
            if not all(charge.is_plain for charge in grid.demand_charges):
                keys.append("demand_charges with more than a price")
        return f"has {keys[-1]}" if keys else None

    def scales(self, actual: ByKind) -> Scales:
        """Return the case's scales, from its signals by kind and key, each of shape (steps, devices)."""
        device_models = self.physics.device_models
        sizes = np.zeros(len(self.case.devices))
        for kind in {"load", "renewable"} & device_models.keys():
            sizes[device_models[kind].places] = np.abs(actual[kind]["power"]).max(axis=0)
        if stores := device_models.get("storage"):
            sizes[stores.places] = [2 * _store_size(store, self.case.step_h) for store in stores.devices]
        demand = np.abs(actual["load"]["power"]).sum(axis=1).mean() if "load" in device_models else 0.0
        power = float(demand or sizes.sum() / 2 or 1)
        energy_costs = np.ones(1)
        if generators := device_models.get("generator"):
            sizes[generators.places] = np.where(np.isinf(generators.max_power), 2 * power, generators.max_power)
            energy_costs = np.abs(actual["generator"]["energy_cost"]).mean(axis=0)
        price = np.abs(actual["grid"]["buy_price"]).mean() if "grid" in device_models else np.median(energy_costs)
        return Scales(sizes=tuple(np.maximum(sizes[self.places], 1e-6 * power)), power=power, price=float(price) or 1.0)

    def offers(self, lookahead: Lookahead, state: ByKind, scales: Scales) -> Offers:
        """Return what each device can do in the coming step, and at what price."""
        count, far = len(lookahead.months), _FAR * scales.power
        lowest, highest, costs = np.zeros((3, count, len(self.offerers)))
        for kind, span in self.kinds.items():
            lowest[:, span], highest[:, span], costs[:, span] = self._offer_makers[kind](lookahead, state[kind])
        if renewables := self.kinds.get("renewable"):
            # The largest are curtailed first, since a plant under a cap brings no surprise.
            sizes = scales.sizes[renewables]
            costs[:, renewables] += 1e-6 * scales.price * np.array(sizes) / max(sizes)
        given = np.zeros((count, len(self.case.devices)))
        if loads := self.physics.device_models.get("load"):
            given[:, loads.places] = -lookahead.values["load"]["power"]
            given[:, self.places] = 0
        if self.case.grid:
            grid, values = self.case.grid[1], lookahead.values["grid"]
            most_export, most_import = (np.minimum(bound, far) for bound in grid.power_bounds(values, self.case.step_h))
            position = clip(lookahead.trade[:, :1], -most_export, most_import)
            short_price, long_price = grid.marginal_prices(values)
            within, beyond = slice(-2, -1), slice(-1, None)
            lowest[:, within], highest[:, within] = -most_export, position
            highest[:, beyond] = most_import - position
            # The small additions break ties: the plant's devices come first, and the grid's offers in their order.
            costs[:, within] = np.minimum(long_price, short_price) + 2e-6 * scales.price
            costs[:, beyond] = short_price + 3e-6 * scales.price
        return Offers(lowest, np.minimum(highest, far), costs, given)

    # Each of these four returns the lowest power, the highest power and the cost of energy of a kind's devices.

    def _generator_offers(self, lookahead: Lookahead, state: Any) -> tuple[Floats, Floats, Floats | float]:
        generators = self.physics.device_models["generator"]
        _, lowest, highest = generators.operating_range(state, lookahead.on)
        # A generator must be able to ramp down in time for its planned stop.
        caps = np.where(lookahead.on, generators.stopping_caps(lookahead.stop_in), 0.0)
        return lowest, clip(caps, lowest, highest), lookahead.values["generator"]["energy_cost"]

    def _renewable_offers(self, lookahead: Lookahead, state: Any) -> tuple[Floats, Floats, Floats | float]:
        plants, values = self.physics.device_models["renewable"], lookahead.values["renewable"]
        available = values["power"]
        return np.minimum(available, 0), np.minimum(available, plants.rating), plants.marginal_costs(values)

    def _storage_offers(self, lookahead: Lookahead, state: Any) -> tuple[Floats, Floats, Floats | float]:
        stores = self.physics.device_models["storage"]
        lowest, highest = stores.operating_range(state.soc)
        # A store may discharge only so far that it can still reach its charge for the day's end.
        refill = (
            -stores.charge_used(-np.minimum(stores.limit("max_charge_power"), UNLIMITED))
            * lookahead.steps_left[:, None]
        )
        return lowest, clip(stores.power_to(state.soc, stores.day_end_soc - refill), lowest, highest), 0.0

    def _load_offers(self, lookahead: Lookahead, state: Any) -> tuple[Floats, Floats, Floats | float]:
        values = lookahead.values["load"]
        demand = values["power"][:, self._sheddable]
        return -demand, np.maximum(-demand, 0), values["shed_cost"][:, self._sheddable]

    def device_powers(self, offers: Offers, powers: Floats) -> Floats:
        """Return the powers of all devices, of shape (states, all devices), given those of the offers."""
        return offers.given + powers @ self._to_devices

    def cleared(
        self,
        offers: Offers,
        lookahead: Lookahead,
        limits: NearLimits,
        losses: Floats,
        scales: Scales,
        actions: ActionParts | None = None,
    ) -> Cleared:
        """Return the merit order that covers the demand and the `losses` within the `limits`, under any actions.

        Stores do not bid. They are fixed at their planned power plus their action.
        """
        lowest, highest, costs = offers.lowest.copy(), offers.highest.copy(), offers.costs.copy()
        total = losses - offers.given.sum(axis=1)
        bounds = 1 - limits.offsets
        if actions:
            total = total + SURPLUS * scales.power * actions.surplus.sum(axis=1)
            bounds = bounds - MARGIN * actions.margins
            for kind in ("generator", "load"):
                if span := self.kinds.get(kind):
                    costs[:, span] -= BID * scales.price * actions.devices[:, span]
        if stores := self.kinds.get("storage"):
            change = actions.devices[:, stores] * scales.sizes[stores] if actions else 0.0
            wanted = lookahead.store_powers[:, 0] + change
            lowest[:, stores] = highest[:, stores] = clip(wanted, lowest[:, stores], highest[:, stores])
        base = scales.power
        per_unit = clear(lowest / base, highest / base, costs, total / base, limits.slopes * base, bounds)
        return per_unit._replace(powers=per_unit.powers * base)

    def setpoints(
        self, powers: Floats, actions: ActionParts, offers: Offers, lookahead: Lookahead, scales: Scales
    ) -> ByKind:
        """Return the set-points for the offers' cleared `powers`: by kind, with fields of shape (states, devices)."""
        setpoints = {}
        for kind, device_model in self.physics.device_models.items():
            span = self.kinds.get(kind)
            zeros = np.zeros((len(powers), len(device_model.names)))
            fields: dict[str, Any] = {
                "power": zeros,
                "on": np.zeros(zeros.shape, dtype=bool),
                "cap": np.full(zeros.shape, np.inf),
                "shed": zeros,
                "position": zeros,
                "hold_import": np.full(zeros.shape, np.nan),
                "reactive": zeros,
                "step": np.full(zeros.shape, np.nan),
            }
            if kind == "grid":
                fields |= {"power": powers[:, -2:].sum(axis=1, keepdims=True), "position": lookahead.trade[:, :1]}
            elif kind == "generator" and span:
                fields |= {"power": powers[:, span], "on": lookahead.on, "cap": offers.highest[:, span]}
            elif kind == "renewable" and span:
                action = actions.devices[:, span]
                is_curtailed = (powers < offers.highest - 1e-9 * scales.power)[:, span]
                headroom = np.where(action < 0, _HEADROOM * (1 + action) ** 2 * scales.sizes[span], np.inf)
                fields["cap"] = np.maximum(powers[:, span], 0) + np.where(is_curtailed, 0.0, headroom)
            elif kind == "load" and span:
                fields["shed"] = zeros.copy()
                fields["shed"][:, self._sheddable] = (powers - offers.lowest)[:, span]
            elif span:
                fields["power"] = powers[:, span]
            setpoints[kind] = SetPoint(**fields)
        return setpoints


def _store_size(store: Storage, step_h: float) -> float:
    """Return the larger of the most that a store can charge and discharge, up to its capacity in one step."""
    return min(max(map(float, store.power_bounds({}, step_h))), store.capacity / step_h)
