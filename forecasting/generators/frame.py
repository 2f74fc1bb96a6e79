"""Converts days to and from what a generator's network works on: their departures from a base day, in tokens.

A token holds several consecutive steps of all series. The base is the forecast or, for a new day, the mean day of a
group: the days of one type in one calendar class, such as June's cloudy weekends. So one network serves both uses, and
it need not learn the daily shape. Values are in shares of each series' peak.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from forecasting.features.schema import DARK, Target

#: Recurrent GANs collapse on much longer sequences.
_MOST_TOKENS = 24
#: The noise on the base as the networks see it, in standard deviations. It keeps them from recognising a training day
#: by its forecast.
_BASE_NOISE = 0.2
#: A narrow forecast is seldom wrong, but then by many times its spread. So that counts as at least this share of the
#: usual one.
_LEAST_SPREAD = 0.25


class Basis(NamedTuple):
    """What a batch of generated days is conditioned on."""

    #: The forecast or the mean day of a group, of shape (days, series, steps).
    base: Tensor
    #: Each day's type, or the number of types for a day that follows a forecast.
    mode: Tensor
    #: The size of a usual departure below and above the base, of shape (days, 2, series, steps).
    spread: Tensor

    def repeated(self, times: int) -> "Basis":
        return Basis(self.base.repeat(times, 1, 1), self.mode.repeat(times), self.spread.repeat(times, 1, 1, 1))


class Frame(nn.Module):
    """Converts between days (days, series, steps) and tokens (days, tokens, token_size). It has no trained weights."""

    #: The mean day of each group, of shape (groups, series, steps). A group's number is class * types + type.
    typical: Tensor
    #: Each group's share of the training days.
    shares: Tensor
    #: The standard deviation around the base in each mode, of shape (types + 1, series, steps).
    spread: Tensor
    #: Each series' mean and standard deviation, of shape (2, series, 1).
    moments: Tensor
    #: Each series' lowest and highest possible value, of shape (2, series, 1).
    bounds: Tensor
    is_pv: Tensor

    def __init__(self, targets: Sequence[Target], steps: int, types: int, classes: int) -> None:
        super().__init__()
        self.series, self.steps, self.types = len(targets), steps, types
        self.per_token = math.ceil(steps / _MOST_TOKENS)
        self.tokens = math.ceil(steps / self.per_token)
        self.token_size = self.series * self.per_token
        # Each series' level and slope, the one-hot mode, and three sines and cosines of the time of day.
        self.condition_size = 2 * self.series + (types + 1) + 6
        self.register_buffer("typical", torch.zeros(classes * types, self.series, steps))
        self.register_buffer("shares", torch.zeros(classes * types))
        self.register_buffer("spread", torch.zeros(types + 1, self.series, steps))
        described = {
            "moments": [(target.mean / target.peak, target.deviation / target.peak) for target in targets],
            "bounds": [
                (0 if target.never_negative else -math.inf, 1 if target.kind in ("pv", "wind") else math.inf)
                for target in targets
            ],
        }
        for name, pairs in described.items():
            self.register_buffer(name, torch.tensor(pairs, dtype=torch.float32).T[..., None], persistent=False)
        self.register_buffer("is_pv", torch.tensor([[target.kind == "pv"] for target in targets]), persistent=False)

    def measure(self, days: Tensor, forecasts: Tensor, groups: Tensor, weights: Tensor) -> None:
        """Take the mean day of each group, and the spread around each kind of base, from the training days.

        `weights` (classes, days) says how much each day counts towards each calendar class.
        """
        types = groups % self.types
        by_type = weights[:, None] * functional.one_hot(types, self.types).T
        totals = by_type.sum(2, keepdim=True)
        self.typical.copy_(torch.tensordot((by_type / totals).flatten(0, 1), days.to(weights.dtype), 1))
        # A class without days keeps a tiny share, so that its types still have their proportions.
        class_days = torch.bincount(groups // self.types, minlength=len(weights)).clamp(min=1e-6)
        self.shares.copy_((class_days[:, None] / len(days) * totals[..., 0] / weights.sum(1, keepdim=True)).flatten())
        departures = [(days - self.typical[groups])[types == kind] for kind in range(self.types)] + [days - forecasts]
        variance = torch.stack([departure.square().mean(0) for departure in departures])
        smooth = functional.avg_pool1d(variance, 2 * self.per_token + 1, 1, self.per_token, count_include_pad=False)
        floor = 0.1 * variance.mean(2, keepdim=True)
        self.spread.copy_(torch.maximum(smooth, floor).sqrt() * (variance > 0))

    def new_days(self, groups: Tensor) -> Basis:
        """Return the basis for new days of these groups."""
        types = groups % self.types
        return Basis(self.typical[groups], types, self.spread[types, None].expand(-1, 2, -1, -1))

    def following(self, forecasts: Tensor, spreads: Tensor) -> Basis:
        """Return the basis for days that follow these forecasts, of shape (days, series, steps).

        `spreads` has the form of `Basis.spread`. Where it is 0, as for a point forecast, that of training stands in.
        """
        usual = self.spread[self.types]
        spreads = torch.where(spreads.sum(1, keepdim=True) > 0, torch.maximum(spreads, _LEAST_SPREAD * usual), usual)
        return Basis(forecasts, torch.full((len(forecasts),), self.types, device=forecasts.device), spreads)

    def condition(self, basis: Basis) -> Tensor:
        """Return (days, tokens, condition_size): the base's level and slope, the mode and the time of day."""
        level = self._by_token((basis.base - self.moments[0]) / self.moments[1], "replicate").mean(-1)
        slope = level - torch.cat([level[:, :1], level[:, :-1]], 1)
        seen = torch.cat([level, slope], -1).clamp(-4, 4)
        seen = seen + _BASE_NOISE * torch.randn_like(seen)
        turns = torch.arange(self.tokens, device=seen.device)[:, None] / self.tokens * seen.new_tensor([1, 2, 3])
        clock = torch.cat([torch.sin(math.tau * turns), torch.cos(math.tau * turns)], -1).expand(len(seen), -1, -1)
        mode = functional.one_hot(basis.mode, self.types + 1)[:, None].expand(-1, self.tokens, -1)
        return torch.cat([seen, mode, clock], -1)

    def departures(self, days: Tensor, basis: Basis) -> Tensor:
        """Return how far days are from their bases, in units of the spread."""
        spread = torch.where(days < basis.base, basis.spread[:, 0], basis.spread[:, 1])
        return (days - basis.base) / torch.where(spread > 0, spread, math.inf)

    def to_tokens(self, days: Tensor, basis: Basis) -> Tensor:
        """Return the days' departures from their bases as tokens."""
        return self._by_token(self.departures(days, basis), "constant").flatten(2)

    def to_days(self, tokens: Tensor, basis: Basis) -> Tensor:
        """Return the days that tokens stand for, within their physical bounds and without PV output at night."""
        departures = tokens.unflatten(2, (self.series, -1)).transpose(1, 2).flatten(2)[..., : self.steps]
        days = basis.base + torch.where(departures < 0, basis.spread[:, 0], basis.spread[:, 1]) * departures
        # Nights move with the season, so they are taken from the base.
        nearby = functional.max_pool1d(basis.base, 2 * self.per_token + 1, 1, self.per_token)
        is_night = self.is_pv & (nearby <= DARK) & (basis.base.amax(2, keepdim=True) > DARK)
        bounded = days.clamp(self.bounds[0], torch.maximum(self.bounds[1], basis.base)) * ~is_night
        # A little of the gradient passes a bound, so that a value which is stuck behind it can return.
        return bounded + 0.1 * (days - days.detach()) * (days != bounded) * ~is_night

    def _by_token(self, values: Tensor, padding: str) -> Tensor:
        """Reshape (days, series, steps) to (days, tokens, series, steps per token), padding the last token."""
        padded = functional.pad(values, (0, self.tokens * self.per_token - self.steps), padding)
        return padded.unflatten(2, (self.tokens, -1)).transpose(1, 2)
