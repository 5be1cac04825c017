"""The Gaussian algebra of GPFA, in the space of the latents. Any leading axes are a batch of models.

With A = Cᵀ R⁻¹ C and b = Cᵀ R⁻¹ (y - d), the latents' posterior has the precision M = K⁻¹ + A ⊗ I and the mean
M⁻¹ b. Trials of one length share M. It is unchanged by reversing time, so it splits into an even and an odd half.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from emonet.features.spd import cholesky

EPSILON = 1e-3  # share of each latent's variance that is white
MOST_TIMES = 200  # steps, up to which a trial is treated exactly by default
_FAINTEST = -40.0  # least exponent of the kernel; below it come denormal numbers, which are slow
_OVERLAP = 4  # pieces of a long trial share at least one part in this many
_LOG_2PI = math.log(2 * math.pi)


class Parameters(NamedTuple):
    """The parameters of y = C x + d + noise.

    Attributes:
        loadings: C, shape (..., channels, latents).
        mean: d, shape (..., channels).
        noise: The variances on the diagonal of R, shape (..., channels).
        timescales: Each latent's τ in time steps, shape (..., latents).
    """

    loadings: Tensor
    mean: Tensor
    noise: Tensor
    timescales: Tensor

    def of_model(self, index: int) -> "Parameters":
        """Take one model from a batch."""
        return Parameters(*(values[index] for values in self))


def kernel(timescales: Tensor, lags: Tensor) -> Tensor:
    """Give each latent's covariance at ``lags`` (rows, columns): shape (..., latents, rows, columns)."""
    exponent = (-0.5 * (lags / timescales[..., None, None]).square()).clamp_min(_FAINTEST)
    return (1 - EPSILON) * exponent.exp() + EPSILON * (lags == 0).to(lags.dtype)


def prior(timescales: Tensor, n_times: int) -> Tensor:
    """Give K, each latent's covariance over a trial: shape (..., latents, times, times)."""
    steps = torch.arange(n_times, dtype=timescales.dtype, device=timescales.device)
    return kernel(timescales, steps[:, None] - steps)


def pieces(n_times: int, most: int) -> list[tuple[int, int]]:
    """Cover a trial with overlapping spans (start, stop) of at most ``most`` steps."""
    if n_times <= most:
        return [(0, n_times)]
    last_start = n_times - most
    longest_hop = most - most // _OVERLAP
    n_hops = math.ceil(last_start / longest_hop)
    starts = [round(hop * last_start / n_hops) for hop in range(n_hops + 1)]
    return [(start, start + most) for start in starts]


def moments(y: Tensor) -> tuple[Tensor, Tensor]:
    """Give the mean and the summed squared deviations over time, each (..., trials, channels)."""
    mean = y.mean(dim=-1)
    return mean, (y - mean[..., None]).square().sum(dim=-1)


def log_likelihood(parameters: Parameters, y: Tensor, most: int, known: tuple[Tensor, Tensor] | None = None) -> Tensor:
    """Give log p(y), shape (..., trials), for ``y`` (..., trials, channels, times). ``known`` may hold ``moments(y)``.

    It is exact up to ``most`` steps. In a longer trial, each piece is conditioned on its overlap with the piece
    before, and not on all the past. That is still a normalised density.
    """
    n_times = y.shape[-1]
    trial_means, squares = known or moments(y)
    # The deviance, -2 log p, as if there were noise alone. The latents' terms then correct it.
    squared_errors = squares + n_times * (trial_means - parameters.mean[..., None, :]).square()
    normaliser = n_times * (parameters.noise.log() + _LOG_2PI).sum(dim=-1, keepdim=True)
    deviance = (squared_errors / parameters.noise[..., None, :]).sum(dim=-1) + normaliser

    A, b = _project(parameters, y)
    for (length, sign), starts in _signed_spans(n_times, most).items():
        b_of_spans = torch.cat([b[..., start : start + length] for start in starts], dim=-3)
        for K, b_half, _ in _halves(parameters.timescales, b_of_spans):
            terms = _LatentTerms.apply(K, A, b_half)
            terms_by_span = terms.reshape(*terms.shape[:-1], len(starts), -1)
            deviance = deviance + sign * terms_by_span.sum(dim=-2)
    return -0.5 * deviance


def _signed_spans(n_times: int, most: int) -> dict[tuple[int, int], list[int]]:
    """Group the starts of spans by (length, sign). Pieces count with +1, and their overlaps with -1."""
    spans = pieces(n_times, most)
    starts = defaultdict(list)
    for start, stop in spans:
        starts[stop - start, 1].append(start)
    for (_, previous_stop), (start, _) in pairwise(spans):
        starts[previous_stop - start, -1].append(start)
    return starts


def posterior(parameters: Parameters, y: Tensor, most: int, *, variances: bool = True) -> tuple[Tensor, Tensor]:
    """Give the latents' means (trials, latents, times), and their variances (latents, times), which trials share.

    Without ``variances``, the second result is zero.
    """
    A, b = _project(parameters, y)
    n_trials = len(y)
    spans = pieces(y.shape[-1], most)
    b_of_spans = torch.cat([b[..., start:stop] for start, stop in spans])
    mean = torch.zeros_like(b_of_spans)
    variance = torch.zeros_like(b_of_spans[0])
    for K, b_half, basis in _halves(parameters.timescales, b_of_spans):
        M_root = cholesky(_precision(torch.cholesky_inverse(cholesky(K)), A))
        half_mean = torch.cholesky_solve(b_half.flatten(1).T, M_root).T.reshape(b_half.shape)
        mean = mean + half_mean @ basis.T
        if variances:
            half_variance = torch.cholesky_inverse(M_root).diagonal().reshape(len(K), -1)
            variance = variance + half_variance @ basis.square().T

    kept_means = []
    kept_variances = []
    for index, steps in enumerate(_central_steps(spans)):
        kept_means.append(mean[index * n_trials : (index + 1) * n_trials, :, steps])
        kept_variances.append(variance[:, steps])
    return torch.cat(kept_means, dim=-1), torch.cat(kept_variances, dim=-1)


def _central_steps(spans: list[tuple[int, int]]) -> list[slice]:
    """Give the steps to keep of each piece, from its own start. Overlaps are cut in the middle, away from the ends."""
    middles = [(start + previous_stop) // 2 for (_, previous_stop), (start, _) in pairwise(spans)]
    cuts = [0, *middles, spans[-1][1]]
    return [slice(cuts[index] - start, cuts[index + 1] - start) for index, (start, _) in enumerate(spans)]


def stepwise(parameters: Parameters, y: Tensor, most: int) -> Tensor:
    """Give log p(y at t | y before t), shape (trials, times). Each row sums to ``log_likelihood``."""
    noise_sd = parameters.noise.sqrt()[:, None]
    whitened = (y - parameters.mean[:, None]) / noise_sd
    basis, mixing = torch.linalg.qr(parameters.loadings / noise_sd)
    projected = basis.T @ whitened
    # Outside the span of the loadings there is only white noise, so steps are independent there.
    normaliser = (parameters.noise.log() + _LOG_2PI).sum()
    deviance_outside = whitened.square().sum(dim=1) - projected.square().sum(dim=1) + normaliser

    spans = pieces(y.shape[-1], most)
    length = spans[0][1]
    size = length * len(mixing)
    # With time as the slower index, the Cholesky factor conditions each step on those before it.
    K = prior(parameters.timescales, length)
    covariance = torch.einsum("il,lst,jl->sitj", mixing, K, mixing).reshape(size, size)
    root = cholesky(covariance + torch.eye(size, dtype=y.dtype, device=y.device))
    deviance_inside = []
    previous_stop = 0
    for start, stop in spans:
        by_time = projected[..., start:stop].mT.flatten(1)
        innovations = torch.linalg.solve_triangular(root, by_time.T, upper=False).T
        terms = innovations.square() + 2 * root.diagonal().log()
        by_step = terms.reshape(len(y), length, -1).sum(dim=-1)
        deviance_inside.append(by_step[:, previous_stop - start :])
        previous_stop = stop
    return -0.5 * (deviance_outside + torch.cat(deviance_inside, dim=1))


def _project(parameters: Parameters, y: Tensor) -> tuple[Tensor, Tensor]:
    """Give A (..., latents, latents) and b (..., trials, latents, times)."""
    weights = (parameters.loadings / parameters.noise[..., None]).mT  # Cᵀ R⁻¹
    # Expanded by hand, the product is a batched one that reads y in place. Otherwise torch copies y to fold it.
    weights_by_trial = weights[..., None, :, :].expand(*y.shape[:-2], -1, -1)
    A = weights @ parameters.loadings
    b = weights_by_trial @ y - (weights @ parameters.mean[..., None])[..., None, :, :]
    return A, b


def _halves(timescales: Tensor, b: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield the prior and ``b`` in the even and the odd basis of time, with that basis (times, half).

    Basis vector i is step i plus or minus its mirror image, step n - 1 - i. For a kernel k, entry (i, j) of the
    prior is therefore k(i - j) ± k(n - 1 - i - j): a Toeplitz matrix and a Hankel matrix.
    """
    n_times = b.shape[-1]
    steps = torch.arange(n_times, dtype=b.dtype, device=b.device)
    by_lag = kernel(timescales, steps[None])[..., 0, :]
    for sign, size in ((1, (n_times + 1) // 2), (-1, n_times // 2)):
        if not size:
            continue
        # The middle step of an odd length is its own mirror image, and would count twice.
        is_middle = (2 * steps[:size] == n_times - 1).to(b.dtype)
        scale = 1 - (1 - math.sqrt(0.5)) * is_middle
        two_sided = torch.cat([by_lag[..., 1:size].flip(-1), by_lag[..., :size]], dim=-1)
        toeplitz = two_sided.unfold(-1, size, 1).flip(-1)
        hankel = by_lag.flip(-1)[..., : 2 * size - 1].unfold(-1, size, 1)
        K = (toeplitz + sign * hankel) * (scale[:, None] * scale)
        unit_steps = (steps[:, None] == steps[:size]).to(b.dtype)
        basis = (unit_steps + sign * unit_steps.flip(0)) * (scale * math.sqrt(0.5))
        yield K, b @ basis, basis


def _precision(K_inverse: Tensor, A: Tensor) -> Tensor:
    """Give M = K⁻¹ + A ⊗ I from the blocks (..., latents, times, times) of K⁻¹."""
    *batch, n_latents, size, _ = K_inverse.shape
    M = K_inverse.new_zeros(*batch, n_latents, size, n_latents, size)
    M.diagonal(dim1=-4, dim2=-2).copy_(K_inverse.movedim(-3, -1))  # the same latent at any two times
    M.diagonal(dim1=-3, dim2=-1).add_(A[..., None])  # any two latents at the same time
    return M.view(*batch, n_latents * size, -1)


class _LatentTerms(torch.autograd.Function):
    """log|K| + log|M| - bᵀ M⁻¹ b for each trial. Autograd through the factorisations would cost three times more."""

    @staticmethod
    def forward(ctx: Any, K: Tensor, A: Tensor, b: Tensor) -> Tensor:
        K_root = cholesky(K)
        K_inverse = torch.cholesky_inverse(K_root)
        M_root = cholesky(_precision(K_inverse, A).mT)  # symmetric, and LAPACK wants columns
        mean = torch.cholesky_solve(b.flatten(-2).mT, M_root).mT.reshape(b.shape)
        ctx.save_for_backward(K_inverse, M_root, mean)
        diagonals = K_root.diagonal(dim1=-2, dim2=-1).flatten(-2) * M_root.diagonal(dim1=-2, dim2=-1)
        log_determinants = 2 * diagonals.log().sum(dim=-1, keepdim=True)
        return log_determinants - (b * mean).sum(dim=(-2, -1))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients are posterior second moments of the latents, as in the E-step of EM."""
        K_inverse, M_root, mean = ctx.saved_tensors
        *batch, n_latents, size, _ = K_inverse.shape
        covariance = torch.cholesky_inverse(M_root).mT.reshape(*batch, n_latents, size, n_latents, size)
        weighted_mean = mean * grad[..., None, None]
        total_weight = grad.sum(dim=-1)[..., None, None]

        across_latents = covariance.diagonal(dim1=-3, dim2=-1).sum(dim=-1)
        grad_A = total_weight * across_latents + (weighted_mean @ mean.mT).sum(dim=-3)

        across_times = covariance.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
        second_moment = total_weight[..., None] * across_times + weighted_mean.movedim(-3, -1) @ mean.transpose(-3, -2)
        grad_K = total_weight[..., None] * K_inverse - K_inverse @ second_moment @ K_inverse
        return grad_K, grad_A, -2 * weighted_mean
