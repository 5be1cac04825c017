"""How many latents held-out trials support.

The private part of a real envelope is smooth in time, where GPFA takes it to be white. Each further latent can then
model one channel alone, so the likelihood of whole trials rises until there is a latent for every channel. The
likelihood of single steps rises only while latents explain what channels share, so that is the score here.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from emonet.models.gpfa.likelihood import Parameters


def step_likelihoods(parameters: Parameters, steps: Tensor, *, independent: bool = False) -> Tensor:
    """Give the log-density of each of ``steps`` (steps, channels) by itself, under N(d, CCᵀ + R).

    With ``independent``, channels keep their variances and lose their correlations.
    """
    covariance = parameters.loadings @ parameters.loadings.T + parameters.noise.diag()
    if independent:
        covariance = covariance.diagonal().diag()
    root = torch.linalg.cholesky(covariance)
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
