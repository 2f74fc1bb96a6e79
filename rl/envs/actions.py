"""From an agent's actions to set-points that are within the devices' limits, and that balance.

The set-points are a merit order of the forecast under the network's nearest limits, and the actions are its terms: each
unit's bid, each store's power, each renewable's cap, each limit's margin and an island's surplus. So no action at all
is a sound start, which knows nothing of later steps or of forecast error.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gridcore.base.arrays import Floats, Ints
from gridcore.base.limits import UNLIMITED, clip
from gridcore.base.settings import Settings
from gridcore.devices.state import SetPoint
from gridcore.errors import CaseError
from gridcore.simulation.physics import ByKind, Physics
from rl.envs.lookahead import Lookahead
from rl.envs.margins import Stress
from rl.envs.merit_order import Cleared, clear

#: What an action of 1 stands for: a bid in typical prices, a margin in ratings, and a surplus in typical demands.
BID, MARGIN, SURPLUS = 0.5, 0.3, 0.05
#: The share of its size by which a renewable may exceed its forecast, once its action is just below 0.
_HEADROOM = 0.2
_FAR = 1e3
_STEERED = ("generator", "renewable", "storage")
_NOT_STEERED = ("cycle_life", "standing_loss", "heat_led")


class Scales(Settings):
    """What is typical of a case, from its training days."""

    #: The range of each device that is steered.
    sizes: tuple[float, ...]
    power: float
    price: float


@dataclass(frozen=True, eq=False)
class Offers:
    """Arrays of shape (states, offers): the steered devices, then any import up to the position and beyond it."""

    lowest: Floats
    highest: Floats
    costs: Floats
    #: Of shape (states, all devices): the powers of those that are not steered.
    given: Floats


class Terms(NamedTuple):
    """The parts of the actions, each of shape (states, how many there are)."""

    devices: Floats
    margins: Floats
    surplus: Floats


class Steering:
    """Generators, renewables, stores and loads with a `shed_cost` are steered, in that order."""

    def __init__(self, physics: Physics) -> None:
        self.physics, self.case, device_models = physics, physics.case, physics.device_models
        for name, device in self.case.devices.items():
            unknown = [f"has {key}" for key in _NOT_STEERED if getattr(device, key, None)]
            unknown += [f"is of type {device.type}"] * (device.type not in (*_STEERED, "load", "grid"))
            unknown += ["has another carrier than electricity"] * bool(device.own_suffix)
            if unknown:
                raise CaseError(
                    f'an agent cannot steer "{name}", which {unknown[-1]}; use a scheduler, or leave it out'
                )
        self._sheddable = (
            np.flatnonzero(device_models["load"].may_shed) if "load" in device_models else np.zeros(0, dtype=int)
        )
        places: dict[str, Ints] = {kind: device_models[kind].places for kind in _STEERED if kind in device_models}
        places |= {"load": device_models["load"].places[self._sheddable]} if len(self._sheddable) else {}
        ends = np.cumsum([len(own) for own in places.values()]).tolist()
        #: Where each kind is among the steered devices, and where those are among all.
        self.kinds = {kind: slice(end - len(own), end) for (kind, own), end in zip(places.items(), ends, strict=True)}
        self.places: Ints = np.concatenate([np.zeros(0, dtype=int), *places.values()])
        #: For each offer, its device's place.
        self.offerers: Ints = (
            np.append(self.places, device_models["grid"].places.repeat(2)) if self.case.grid else self.places
        )
        self._to_devices = np.eye(len(self.case.devices))[self.offerers]

    def scales(self, actual: ByKind) -> Scales:
        """Return the scales of a case in which these things happen."""
        device_models, sizes = self.physics.device_models, np.zeros(len(self.case.devices))
        for kind in {"load", "renewable"} & device_models.keys():
            sizes[device_models[kind].places] = np.abs(actual[kind]["power"]).max(axis=0)
        if "storage" in device_models:
            sizes[device_models["storage"].places] = [
                2 * each.power_bounds({}, self.case.step_h)[1] for each in device_models["storage"].devices
            ]
        demand = np.abs(actual["load"]["power"]).sum(axis=1).mean() if "load" in device_models else 0.0
        power, prices = float(demand or sizes.sum() / 2 or 1), np.ones(1)
        if "generator" in device_models:
            most = device_models["generator"].max_power
            sizes[device_models["generator"].places] = np.where(np.isinf(most), 2 * power, most)
            prices = np.abs(actual["generator"]["energy_cost"]).mean(axis=0)
        price = np.abs(actual["grid"]["buy_price"]).mean() if "grid" in device_models else np.median(prices)
        return Scales(sizes=tuple(np.maximum(sizes[self.places], 1e-6 * power)), power=power, price=float(price) or 1.0)

    def offers(self, seen: Lookahead, state: ByKind, scales: Scales) -> Offers:
        count, far = len(seen.months), _FAR * scales.power
        lowest, highest, costs = np.zeros((3, count, len(self.offerers)))
        for kind, own in self.kinds.items():
            lowest[:, own], highest[:, own], costs[:, own] = self._range(kind, seen, state[kind])
        if plants := self.kinds.get("renewable"):
            # The largest are curtailed first, since a plant under a cap brings no surprise.
            costs[:, plants] = 1e-6 * scales.price * np.array(scales.sizes[plants]) / max(scales.sizes[plants])
        given = np.zeros((count, len(self.case.devices)))
        if "load" in self.physics.device_models:
            given[:, self.physics.device_models["load"].places] = -seen.values["load"]["power"]
            given[:, self.places] = 0
        if self.case.grid:
            grid, values = self.case.grid[1], seen.values["grid"]
            most_export, most_import = (np.minimum(each, far) for each in grid.power_bounds(values, self.case.step_h))
            position, (short, long) = clip(seen.trade[:, :1], -most_export, most_import), grid.marginal_prices(values)
            lowest[:, -2:-1], highest[:, -2:-1], highest[:, -1:] = -most_export, position, most_import - position
            costs[:, -2:-1], costs[:, -1:] = np.minimum(long, short) + 2e-6 * scales.price, short + 3e-6 * scales.price
        return Offers(lowest, np.minimum(highest, far), costs, given)

    def _range(self, kind: str, seen: Lookahead, state: Any) -> tuple[Floats, Floats, Floats | float]:
        """Return the lowest and the highest power of a kind of device, and the cost of its energy."""
        device_model, values = self.physics.device_models[kind], seen.values[kind]
        if kind == "generator":
            _, lowest, highest = device_model.operating_range(state, seen.on)
            return (
                lowest,
                clip(np.where(seen.on, device_model.stopping_caps(seen.stop_in), 0.0), lowest, highest),
                values["energy_cost"],
            )
        if kind == "storage":
            lowest, highest = device_model.operating_range(state.soc)
            refill = (
                -device_model.charge_used(-np.minimum(device_model.max_power, UNLIMITED)) * seen.steps_left[:, None]
            )
            return (
                lowest,
                clip(device_model.power_to(state.soc, device_model.day_end_soc - refill), lowest, highest),
                0.0,
            )
        if kind == "renewable":
            return np.minimum(values["power"], 0), np.minimum(values["power"], device_model.rating), 0.0
        demand = values["power"][:, self._sheddable]
        return -demand, np.maximum(-demand, 0), values["shed_cost"][:, self._sheddable]

    def everything(self, offers: Offers, powers: Floats) -> Floats:
        """Return all devices' powers, given those of the offers."""
        return offers.given + powers @ self._to_devices

    def cleared(
        self,
        offers: Offers,
        seen: Lookahead,
        stress: Stress,
        losses: Floats,
        scales: Scales,
        terms: Terms | None = None,
    ) -> Cleared:
        lowest, highest, costs, unit = offers.lowest.copy(), offers.highest.copy(), offers.costs.copy(), scales.power
        total, bounds = losses - offers.given.sum(axis=1), 1 - stress.offsets
        if terms:
            total, bounds = total + SURPLUS * unit * terms.surplus.sum(axis=1), bounds - MARGIN * terms.margins
            for own in (self.kinds[kind] for kind in ("generator", "load") if kind in self.kinds):
                costs[:, own] -= BID * scales.price * terms.devices[:, own]
        if stores := self.kinds.get("storage"):
            wanted = seen.store_powers[:, 0] + (terms.devices[:, stores] * scales.sizes[stores] if terms else 0.0)
            lowest[:, stores] = highest[:, stores] = clip(wanted, lowest[:, stores], highest[:, stores])
        found = clear(lowest / unit, highest / unit, costs, total / unit, stress.slopes * unit, bounds)
        return found._replace(powers=found.powers * unit)

    def setpoints(self, powers: Floats, terms: Terms, offers: Offers, seen: Lookahead, scales: Scales) -> ByKind:
        setpoints: dict[str, Any] = {}
        for kind, device_model in self.physics.device_models.items():
            own, blank = self.kinds.get(kind), np.zeros((len(powers), len(device_model.names)))
            order: dict[str, Any] = {"power": blank, "on": blank > 0, "cap": blank + np.inf, "shed": blank}
            order |= {"position": blank, "hold_import": blank * np.nan, "reactive": blank, "step": blank * np.nan}
            if kind == "grid":
                order["position"] = seen.trade[:, :1]
            elif kind == "renewable" and own:
                action, is_curtailed = terms.devices[:, own], (powers < offers.highest - 1e-9 * scales.power)[:, own]
                headroom = np.where(action < 0, _HEADROOM * (1 + action) ** 2 * scales.sizes[own], np.inf)
                order["cap"] = np.maximum(powers[:, own], 0) + np.where(is_curtailed, 0.0, headroom)
            elif kind == "load" and own:
                order["shed"] = blank.copy()
                order["shed"][:, self._sheddable] = (powers - offers.lowest)[:, own]
            elif own:
                order["power"] = powers[:, own]
                order |= {"on": seen.on, "cap": offers.highest[:, own]} if kind == "generator" else {}
            setpoints[kind] = SetPoint(**order)
        return setpoints
