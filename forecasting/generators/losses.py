"""Losses that compare generated days with real ones directly, without a discriminator."""

from contextlib import nullcontext

import torch
from torch import Tensor


def at_least_single(values: Tensor) -> Tensor:
    """Return values in single precision or better. In float16, sums overflow and the guards against 0 vanish."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def scoring_loss(first: Tensor, second: Tensor, real: Tensor) -> Tensor:
    """Return proper scores of two samples for each real day, all of shape (days, series, steps).

    They are the energy score of whole days, and the CRPS of values, of ramps, of sums over hours and over series, and
    of how unusual and how rough each series' day is. Such a score is lowest for the true distribution, so a generator
    that collapses pays for it.
    """
    days = at_least_single(torch.stack([first, second, real]))
    traits = _traits(days)
    errors, traits = _differences(days), _differences(traits)
    size = max(errors.shape[3] // 8, 1)
    hours = errors.unfold(3, size, size).mean(-1)
    aspects = errors, 2 * errors.diff(dim=3), errors.mean(2, keepdim=True), hours, 2 * traits
    sizes = sum(aspect.abs().mean((1, 2, 3)) for aspect in aspects) + _rms(errors.flatten(2)).mean(1)
    return (sizes[0] + sizes[1] - sizes[2]) / 2


def moment_loss(made: Tensor, real: Tensor) -> Tensor:
    """Return how far two sets of days differ in the spreads and correlations of values, of anomalies and of ramps."""
    made, real = at_least_single(made), at_least_single(real)
    loss = made.new_zeros(())
    for made_aspect, real_aspect in zip(_aspects(made), _aspects(real), strict=True):
        made_spread, made_correlation = _moments(made_aspect)
        spread, correlation = _moments(real_aspect)
        loss = loss + (made_spread / spread).log().abs().mean() + (made_correlation - correlation).abs().mean()
    return loss / 2


def _differences(values: Tensor) -> Tensor:
    """Return the first and the second sample minus the real value, and the first minus the second."""
    return torch.stack([values[0] - values[2], values[1] - values[2], values[0] - values[1]])


def _rms(values: Tensor) -> Tensor:
    return (values.square().mean(-1) + 1e-8).sqrt()


def _traits(days: Tensor) -> Tensor:
    """Return the root mean square of each series' day and of its ramps, of shape (..., 2)."""
    return torch.stack([_rms(days), 2 * _rms(days.diff(dim=-1))], -1)


def _aspects(days: Tensor) -> tuple[Tensor, ...]:
    """Return the days' values, their anomalies, and their changes over one step and over an eighth of a day."""
    lag = max(days.shape[2] // 8, 1)
    anomalies = (days - days.mean(0)) * (len(days) / max(len(days) - 1, 1)) ** 0.5
    return days, anomalies, days.diff(dim=2), days[..., lag:] - days[..., :-lag]


def _is_float16_cast(values: Tensor) -> bool:
    """Return whether mixed precision would multiply matrices on the values' device in float16."""
    device = values.device.type
    return torch.amp.is_autocast_available(device) and torch.get_autocast_dtype(device) == torch.float16


def _moments(days: Tensor) -> tuple[Tensor, Tensor]:
    """Return each series' standard deviation, and the correlation matrix of the series."""
    values = days.transpose(0, 1).flatten(1)
    centred = values - values.mean(1, keepdim=True)
    with torch.autocast(days.device.type, enabled=False) if _is_float16_cast(days) else nullcontext():
        covariance = centred @ centred.T / values.shape[1]
    spread = (covariance.diagonal() + 1e-8).sqrt()
    return spread, covariance / spread / spread[:, None]
