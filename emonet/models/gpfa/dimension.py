"""How many latents held-out trials support.

The private part of a real envelope is smooth in time, where GPFA takes it to be white. Each further latent can then
model one channel alone, so the likelihood of whole trials rises until there is a latent for every channel. The
likelihood of single steps rises only while latents explain what channels share, so that is the score here.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from emonet.errors import InputError
from emonet.features.spd import cholesky
from emonet.models.gpfa.likelihood import Parameters

_PATIENCE = 2  # larger models that are tried beyond the one that is kept


class LatentSearch:
    """Cross-validation of ever more latents, on two halves of one model's trials (channels, times).

    Attributes:
        halves: The trials of each half.
        held_out: The mean log-likelihood of a held-out step, by the number of latents.
        chosen: The best number of latents so far.
    """

    def __init__(self, trials: Sequence[Tensor]) -> None:
        trials = [trial for trial in trials if trial.shape[1] > 1]
        if len(trials) < 2:
            raise InputError("n_latents=auto holds out trials, so it needs two or more. Give a number instead.")
        trials = [trials[index] for index in np.random.default_rng(0).permutation(len(trials))]
        self.halves = trials[: len(trials) // 2], trials[len(trials) // 2 :]
        self.held_out: dict[int, float] = {}
        self.chosen = 1
        self._lengths = [trial.shape[1] for trial in trials]
        self._gains: dict[int, Tensor] = {}

    @property
    def finished(self) -> bool:
        return max(self.held_out, default=0) - self.chosen >= _PATIENCE

    def score(self, n_latents: int, fitted: Sequence[Parameters]) -> None:
        """Score the parameters that were fitted to each half on the other half. Begin with one latent."""
        if n_latents == 1:
            # Loud trials are unlikely under every model. Scores relative to a baseline are free of that variance.
            self._baseline = self._held_out_steps(fitted, independent=True)
        scores = self._held_out_steps(fitted, independent=False)
        self.held_out[n_latents] = float(scores.mean())
        gains_by_trial = (scores - self._baseline).split(self._lengths)
        self._gains[n_latents] = torch.stack([gain.sum() for gain in gains_by_trial])
        self.chosen = fewest_within_one_error(self._gains, scores.new_tensor(self._lengths))

    def _held_out_steps(self, fitted: Sequence[Parameters], independent: bool) -> Tensor:
        """Give the log-likelihood of every step of both halves, on the CPU."""
        scores = []
        for parameters, half in zip(reversed(fitted), self.halves, strict=True):
            steps = torch.cat(half, dim=1).T.double()
            scores.append(step_likelihoods(parameters, steps, independent=independent))
        return torch.cat(scores).cpu()


def step_likelihoods(parameters: Parameters, steps: Tensor, *, independent: bool = False) -> Tensor:
    """Give the log-density of each of ``steps`` (steps, channels) by itself, under N(d, CCᵀ + R).

    With ``independent``, channels keep their variances and lose their correlations.
    """
    covariance = parameters.loadings @ parameters.loadings.T + parameters.noise.diag()
    if independent:
        covariance = covariance.diagonal().diag()
    root = cholesky(covariance)
    gaussian = torch.distributions.MultivariateNormal(parameters.mean, scale_tril=root, validate_args=False)
    return gaussian.log_prob(steps)


def fewest_within_one_error(gains: Mapping[int, Tensor], lengths: Tensor) -> int:
    """Choose the number of latents by the one-standard-error rule, on the gain in log-likelihood per step.

    Args:
        gains: By number of latents, each trial's summed gain, shape (trials,). Trials, not steps, are independent.
        lengths: Steps in each trial, shape (trials,).
    """
    n_steps = lengths.sum()
    means = {n_latents: float(gain.sum() / n_steps) for n_latents, gain in gains.items()}
    best = max(means, key=lambda n_latents: means[n_latents])
    residuals = gains[best] - means[best] * lengths
    standard_error = float(residuals.std() * len(lengths) ** 0.5 / n_steps)
    return min(n_latents for n_latents, mean in means.items() if mean >= means[best] - standard_error)
