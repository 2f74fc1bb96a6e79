"""TimeGAN, after Yoon, Jarrett and van der Schaar (2019) and Li et al. (2023), doi:10.3389/fenrg.2023.1267713."""

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional

from forecasting.generators.frame import Basis, Frame
from forecasting.generators.losses import at_least_single, moment_loss, scoring_loss

#: The shares of the training at which the supervised and the joint phase begin.
SUPERVISED_FROM, JOINT_FROM = 0.12, 0.18
#: The number of random inputs that stay the same for a whole day.
_DAY_NOISE = 16
_ADVERSARIAL_WEIGHT, _MOMENT_WEIGHT, _RECONSTRUCTION_WEIGHT = 0.05, 1.0, 1.0


class _Recurrent(nn.Module):
    """An LSTM with a skip connection, which carries fine detail that the cells would smooth away."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs, hidden, batch_first=True)
        self.out = nn.Linear(hidden + inputs, outputs)

    def forward(self, *parts: Tensor) -> Tensor:
        inputs = torch.cat(parts, -1)
        return self.out(torch.cat([self.lstm(inputs)[0], inputs], -1))


class TimeGan(nn.Module):
    """A recurrent GAN that generates days in a learnt latent space.

    The embedder and the recovery map tokens into that space and back. The supervisor predicts each latent token from
    those before it, the generator adds a random innovation, and the discriminator tells the result from real days.
    """

    def __init__(self, frame: Frame, hidden: int) -> None:
        super().__init__()
        self.frame = frame
        condition = frame.condition_size
        self.latent = latent = min(frame.token_size + 4, 2 * hidden)
        self.embedder = _Recurrent(frame.token_size + condition, hidden, latent)
        self.recovery = _Recurrent(latent + condition, hidden, frame.token_size)
        self.generator = _Recurrent(latent + _DAY_NOISE + condition, hidden, 2 * latent)
        self.supervisor = _Recurrent(latent, hidden, latent)
        self.discriminator = _Recurrent(latent + condition, hidden, 1)

    def forward(self, basis: Basis) -> Tensor:
        """Return one random day for each base, of shape (days, series, steps), in shares of the peak."""
        condition = self.frame.condition(basis)
        return self.frame.to_days(self.recovery(self._generate(condition), condition), basis)

    def _embed(self, tokens: Tensor, condition: Tensor) -> Tensor:
        return torch.tanh(self.embedder(tokens, condition) / 5) * 5

    def _generate(self, condition: Tensor) -> Tensor:
        """Return random latent sequences, of shape (days, tokens, latent)."""
        days, tokens, _ = condition.shape
        noise = torch.randn(days, tokens, self.latent, device=condition.device)
        for_the_day = torch.randn(days, 1, _DAY_NOISE, device=condition.device).expand(-1, tokens, -1)
        shift, size = self.generator(noise, for_the_day, condition).chunk(2, -1)
        innovations = (shift + functional.softplus(2 * size - 1) * noise).unbind(1)
        lstm = self.supervisor.lstm
        made = [2 * innovations[0]]
        zeros = condition.new_zeros(days, lstm.hidden_size)
        state: tuple[Tensor, ...] = (zeros, zeros)
        for innovation in innovations[1:]:
            state = torch.lstm_cell(made[-1], state, *lstm.all_weights[0])
            made.append((self.supervisor.out(torch.cat([state[0], made[-1]], -1)) + innovation).clamp(-8, 8))
        return torch.stack(made, 1)

    def losses(self, days: Tensor, basis: Basis, progress: float) -> dict[str, Tensor]:
        """Return the named losses of the phase that training is in, where `progress` runs from 0 to 1.

        The phases are reconstruction, supervised and joint. A loss's gradient reaches only the networks that it trains.
        """
        frame = self.frame
        tokens, condition = frame.to_tokens(days, basis), frame.condition(basis)
        embedded = self._embed(tokens, condition)
        losses = {}
        if not SUPERVISED_FROM <= progress < JOINT_FROM:
            error = at_least_single(self.recovery(embedded, condition) - tokens)
            losses["reconstruction"] = _RECONSTRUCTION_WEIGHT * (error.square().mean() + 1e-6).sqrt()
        real = embedded.detach()
        if progress >= SUPERVISED_FROM:
            error = at_least_single(self.supervisor(real)[:, :-1] - real[:, 1:])
            losses["supervised"] = error.square().sum() / real.numel()
        if progress < JOINT_FROM:
            return losses

        twice = basis.repeated(2)
        conditions = frame.condition(twice)
        made = self._generate(conditions)
        made_days = frame.to_days(self.recovery(made, conditions), twice)
        first, second = frame.departures(made_days, twice).chunk(2)
        losses["scoring"] = scoring_loss(first, second, frame.departures(days, basis))
        is_new = basis.mode < frame.types
        losses["moments"] = _MOMENT_WEIGHT * moment_loss(made_days[is_new.repeat(2)], days[is_new])
        fake = made[: len(days)]
        logits = self.discriminator(torch.cat([real, fake.detach()]), condition.repeat(2, 1, 1)).chunk(2)
        losses["discriminator"] = functional.softplus(-logits[0]).mean() + functional.softplus(logits[1]).mean()
        frozen = {name: weight.detach() for name, weight in self.discriminator.named_parameters()}
        fake_logit = functional_call(self.discriminator, frozen, (fake, condition))
        losses["adversarial"] = _ADVERSARIAL_WEIGHT * functional.softplus(-fake_logit).mean()
        return losses
