"""Inter-subject correlation: the spatial components in which people's responses to a stimulus agree most.

R_ij is the matrix (channels, channels) of the sums over time of subject i's signals times subject j's.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from emonet.features.spd import cholesky, eigh
from emonet.features.tensors import pieces
from emonet.runtime.precision import full_precision

# Whether a scheme fits its components to each stimulus, and to each pair of subjects.
SCHEMES = {"all": (False, False), "stimulus": (True, False), "pair": (False, True), "stimulus_pair": (True, True)}
_RIDGE = 2e-7  # of the total power: what float32 leaves of a direction that holds no signal
_TREND = 3  # the highest degree of a polynomial
_PAIRS_AT_ONCE = 512


@dataclass(frozen=True)
class Moments:
    """Sums of products over time, for every stimulus.

    Attributes:
        between: R_ij + R_ji for each pair i < j, shape (stimuli, pairs, channels, channels).
        within: R_ii, shape (stimuli, subjects, channels, channels).
        present: Who saw what, shape (stimuli, subjects).
    """

    between: Tensor
    within: Tensor
    present: Tensor

    @property
    def pairs(self) -> Tensor:
        """The two subjects of each pair, shape (2, pairs)."""
        return subject_pairs(self.present.shape[1]).to(self.present.device)

    def of_stimulus(self, stimulus: int) -> tuple[Tensor, Tensor]:
        """Give R_ij + R_ji and R_ii + R_jj, shape (pairs, channels, channels), zero where a subject is absent."""
        pairs = self.pairs
        first = pairs[0]
        second = pairs[1]
        present = self.present[stimulus]
        both_present = (present[first] & present[second])[:, None, None]
        between = self.between[stimulus].double()
        within = self.within[stimulus].double()
        return between * both_present, (within[first] + within[second]) * both_present


def subject_pairs(n_subjects: int) -> Tensor:
    """Give the subjects i < j of each pair, shape (2, pairs)."""
    return torch.triu_indices(n_subjects, n_subjects, 1, device="cpu")


def cross_products(x: Tensor) -> tuple[Tensor, Tensor]:
    """Give one stimulus's ``between`` and ``within`` for signals (subjects, channels, times). Means are removed."""
    return _products(x - x.mean(dim=-1, keepdim=True))


def trend_products(x: Tensor, seconds: float = _TREND) -> tuple[Tensor, Tensor]:
    """Give the part of ``cross_products`` that is due to each signal's polynomial trend.

    The degree is one for each of the ``seconds`` that the signals last, so that the trend of a short trial is slow too.
    """
    degree = min(max(int(seconds), 1), _TREND)
    time = torch.linspace(-1, 1, x.shape[-1], dtype=torch.float64, device=x.device)
    monomials = torch.vander(time, degree + 1, increasing=True)
    trends = torch.linalg.qr(monomials).Q[:, 1:].to(x.dtype)  # orthonormal, and without the constant
    with full_precision(x):
        centred = x - x.mean(dim=-1, keepdim=True)
        return _products(centred @ trends)


def _products(x: Tensor) -> tuple[Tensor, Tensor]:
    """Give R_ij + R_ji for each pair and R_ii for each subject, from signals (subjects, channels, times)."""
    n_channels = x.shape[1]
    crossed = []
    within = []
    with full_precision(x):
        for subject in range(len(x)):
            # One product gives this subject's matrices with itself and with all later subjects.
            products = (x[subject:].flatten(0, 1) @ x[subject].T).view(-1, n_channels, n_channels)
            within.append(products[0])
            crossed.append(products[1:])
    between = torch.cat(crossed)
    return between + between.mT, torch.stack(within)


def components(between: Tensor, within: Tensor, shrinkage: float, count: int) -> Tensor:
    """Find the spatial filters e that maximise eᵀ between e / eᵀ within e, a generalised eigenproblem.

    Args:
        between: Shape (..., channels, channels).
        within: Shape (..., channels, channels).
        shrinkage: How far ``within`` is shrunk towards a multiple of the identity, from 0 to 1.
        count: The number of components.

    Returns:
        The eigenvectors, shape (..., channels, count), with the largest eigenvalue first.
    """
    n_channels = within.shape[-1]
    trace = within.diagonal(dim1=-2, dim2=-1).sum(dim=-1)[..., None, None].clamp_min(1e-100)
    identity = torch.eye(n_channels, dtype=within.dtype, device=within.device)
    shrunk = (1 - shrinkage) * within + (shrinkage / n_channels + _RIDGE) * trace * identity
    whitener = torch.linalg.solve_triangular(cholesky(shrunk), identity, upper=False)
    _, vectors = eigh(whitener @ between @ whitener.mT)
    leading = vectors[..., -count:].flip(-1)
    return whitener.mT @ leading


def power(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Give eᵀRe for matrices R and each column e of ``vectors`` (..., channels, count), shape (..., count)."""
    return (vectors * (matrices @ vectors)).sum(dim=-2)


def pooled(moments: Moments) -> tuple[Tensor, Tensor]:
    """Sum the two results of ``Moments.of_stimulus`` over stimuli. Each has the shape (pairs, channels, channels)."""
    between, within = moments.of_stimulus(0)
    for stimulus in range(1, len(moments.present)):
        next_between, next_within = moments.of_stimulus(stimulus)
        between = between + next_between
        within = within + next_within
    return between, within


def scores(moments: Moments, scheme: str, shrinkage: float, count: int = 3) -> tuple[Tensor, Tensor]:
    """Sum the correlations of the first ``count`` components (equations 4.7 and 4.10 of Hajlaoui 2018).

    Args:
        moments: The sums of products.
        scheme: A key of ``SCHEMES``, which says what the components are fitted to.
        shrinkage: As in ``components``.
        count: The number of components.

    Returns:
        Scores by pair (stimuli, pairs) and by subject (stimuli, subjects). They are NaN where no pair is present.
    """
    by_stimulus, by_pair = SCHEMES[scheme]

    def fit(between: Tensor, within: Tensor) -> Tensor:
        if not by_pair:
            return components(between.sum(dim=0), within.sum(dim=0), shrinkage, count)
        parts = zip(pieces(between, _PAIRS_AT_ONCE), pieces(within, _PAIRS_AT_ONCE), strict=True)
        return torch.cat([components(*part, shrinkage, count) for part in parts])

    shared = None if by_stimulus else fit(*pooled(moments))
    numerators = []
    denominators = []
    for stimulus in range(len(moments.present)):
        between, within = moments.of_stimulus(stimulus)
        vectors = fit(between, within) if shared is None else shared
        numerators.append(power(between, vectors))
        denominators.append(power(within, vectors))
    return ratios(torch.stack(numerators), torch.stack(denominators), moments)


def ratios(top: Tensor, bottom: Tensor, moments: Moments) -> tuple[Tensor, Tensor]:
    """Turn the powers between (``top``) and within (``bottom``) subjects into scores by pair and by subject.

    Both have the shape (..., pairs, components). For a subject, each is first summed over the subject's pairs.
    """
    subjects = torch.arange(moments.present.shape[1], device=top.device)
    in_pair = (moments.pairs[:, None] == subjects[:, None]).any(dim=0).to(top.dtype)  # (subjects, pairs)
    by_pair = _sum_of_ratios(top, bottom)
    by_subject = _sum_of_ratios(in_pair @ top, in_pair @ bottom)
    return by_pair, by_subject


def _sum_of_ratios(top: Tensor, bottom: Tensor) -> Tensor:
    """Sum over components. One without signal adds nothing, and where none has any the score is NaN."""
    has_signal = bottom > 1e-6 * bottom.amax(dim=-1, keepdim=True)
    total = torch.where(has_signal, top / bottom, torch.zeros_like(top)).sum(dim=-1)
    return total.masked_fill(~has_signal.any(dim=-1), torch.nan)
