"""Inter-subject correlation: the spatial components in which people's responses to a stimulus agree most."""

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
        pairs, present, within = self.pairs, self.present[stimulus], self.within[stimulus].double()
        both = (present[pairs[0]] & present[pairs[1]])[:, None, None]
        return self.between[stimulus].double() * both, (within[pairs[0]] + within[pairs[1]]) * both


def subject_pairs(n_subjects: int) -> Tensor:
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
    trends = torch.linalg.qr(torch.vander(time, degree + 1, increasing=True)).Q[:, 1:].to(x.dtype)
    with full_precision(x):
        return _products((x - x.mean(dim=-1, keepdim=True)) @ trends)


def _products(x: Tensor) -> tuple[Tensor, Tensor]:
    size = x.shape[1]
    with full_precision(x):
        rows = [(x[i:].flatten(0, 1) @ x[i].T).view(-1, size, size) for i in range(len(x))]
    between = torch.cat([row[1:] for row in rows])
    return between + between.mT, torch.stack([row[0] for row in rows])


def components(between: Tensor, within: Tensor, shrinkage: float, count: int) -> Tensor:
    """Give the leading generalised eigenvectors of matrices (..., channels, channels), as (..., channels, count)."""
    size = within.shape[-1]
    total = within.diagonal(dim1=-2, dim2=-1).sum(dim=-1)[..., None, None].clamp_min(1e-100)
    identity = torch.eye(size, dtype=within.dtype, device=within.device)
    shrunk = (1 - shrinkage) * within + (shrinkage / size + _RIDGE) * total * identity
    whitener = torch.linalg.solve_triangular(cholesky(shrunk), identity, upper=False)
    vectors = eigh(whitener @ between @ whitener.mT)[1]
    return whitener.mT @ vectors[..., -count:].flip(-1)


def power(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Give eᵀRe for each vector, shape (..., count)."""
    return (vectors * (matrices @ vectors)).sum(dim=-2)


def pooled(moments: Moments) -> tuple[Tensor, Tensor]:
    """Sum both matrices over stimuli, for each pair."""
    between, within = moments.of_stimulus(0)
    for stimulus in range(1, len(moments.present)):
        more = moments.of_stimulus(stimulus)
        between, within = between + more[0], within + more[1]
    return between, within


def scores(moments: Moments, scheme: str, shrinkage: float, count: int = 3) -> tuple[Tensor, Tensor]:
    """Sum the correlations of the first ``count`` components (equations 4.7 and 4.10 of Hajlaoui 2018).

    Returns:
        Scores by pair (stimuli, pairs) and by subject (stimuli, subjects). They are NaN where no pair is present.
    """
    by_stimulus, by_pair = SCHEMES[scheme]

    def fit(between: Tensor, within: Tensor) -> Tensor:
        if not by_pair:
            return components(between.sum(dim=0), within.sum(dim=0), shrinkage, count)
        parts = zip(pieces(between, 512), pieces(within, 512), strict=True)
        return torch.cat([components(*part, shrinkage, count) for part in parts])

    shared = None if by_stimulus else fit(*pooled(moments))
    numerators, denominators = [], []
    for stimulus in range(len(moments.present)):
        between, within = moments.of_stimulus(stimulus)
        vectors = fit(between, within) if shared is None else shared
        numerators.append(power(between, vectors))
        denominators.append(power(within, vectors))
    return ratios(torch.stack(numerators), torch.stack(denominators), moments)


def ratios(top: Tensor, bottom: Tensor, moments: Moments) -> tuple[Tensor, Tensor]:
    """Turn powers between and within subjects (..., pairs, components) into scores by pair and by subject."""
    subjects = torch.arange(moments.present.shape[1], device=top.device)
    member = (moments.pairs[:, None] == subjects[:, None]).any(dim=0).to(top.dtype)
    return _total(top, bottom), _total(member @ top, member @ bottom)


def _total(top: Tensor, bottom: Tensor) -> Tensor:
    """Sum the ratios. A component without signal adds nothing, and where none has any the score is NaN."""
    live = bottom > 1e-6 * bottom.amax(dim=-1, keepdim=True)
    total = torch.where(live, top / bottom, torch.zeros_like(top)).sum(dim=-1)
    return total.masked_fill(~live.any(dim=-1), torch.nan)
