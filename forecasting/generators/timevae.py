"""TimeVAE, after Desai et al. (2021), doi:10.48550/arXiv.2111.08095, on the same tokens and conditions as TimeGAN."""

import torch
from torch import Tensor, nn

from forecasting.generators.frame import Basis, Frame
from forecasting.generators.losses import at_least_single

_LATENT = 32
_TREND_DEGREE = 2
#: The paper's weight of the reconstruction against the prior.
_RECONSTRUCTION_WEIGHT = 3.0


def _convolutions(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv1d(inputs, hidden, 3, padding=1),
        nn.ReLU(),
        nn.Conv1d(hidden, 2 * hidden, 3, padding=1),
        nn.ReLU(),
        nn.Conv1d(2 * hidden, outputs, 3, padding=1),
    )


class TimeVae(nn.Module):
    """A convolutional variational autoencoder of days, whose decoder adds a level and a polynomial trend."""

    def __init__(self, frame: Frame, hidden: int) -> None:
        super().__init__()
        self.frame = frame
        self.encoder = _convolutions(frame.token_size + frame.condition_size, hidden, hidden // 2 + 1)
        self.posterior = nn.Linear((hidden // 2 + 1) * frame.tokens, 2 * _LATENT)
        self.unfold = nn.Linear(_LATENT, hidden * frame.tokens)
        self.decoder = _convolutions(hidden + frame.condition_size, hidden, frame.token_size)
        self.trend = nn.Linear(_LATENT, (_TREND_DEGREE + 1) * frame.token_size)

    def forward(self, basis: Basis) -> Tensor:
        """Return one random day for each base, of shape (days, series, steps), in shares of the peak."""
        latent = torch.randn(len(basis.mode), _LATENT, device=basis.base.device)
        return self.frame.to_days(self._decode(latent, self.frame.condition(basis)), basis)

    def _decode(self, latent: Tensor, condition: Tensor) -> Tensor:
        unfolded = self.unfold(latent).unflatten(1, (-1, self.frame.tokens))
        rest = self.decoder(torch.cat([unfolded, condition.mT], 1)).mT
        powers = torch.vander(torch.linspace(-1, 1, self.frame.tokens, device=latent.device), _TREND_DEGREE + 1)
        return rest + powers @ self.trend(latent).unflatten(1, (_TREND_DEGREE + 1, -1))

    def losses(self, days: Tensor, basis: Basis, progress: float) -> dict[str, Tensor]:
        """Return the reconstruction error and the divergence from the prior. Neither depends on `progress`."""
        tokens, condition = self.frame.to_tokens(days, basis), self.frame.condition(basis)
        encoded = self.encoder(torch.cat([tokens, condition], -1).mT).flatten(1)
        mean, log_variance = self.posterior(encoded).chunk(2, -1)
        log_variance = log_variance.clamp(-12, 4)
        error = self._decode(mean + (log_variance / 2).exp() * torch.randn_like(mean), condition) - tokens
        divergence = at_least_single(mean.square() + log_variance.exp() - 1 - log_variance).sum() / 2
        return {"reconstruction": _RECONSTRUCTION_WEIGHT * error.square().mean(), "prior": divergence / tokens.numel()}
