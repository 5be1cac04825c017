"""Adaptation: express features relative to one person's own statistics, without labels."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from emonet.features.base import Features

ADAPTATIONS = ("none", "subject", "standardize", "running", "baseline")

# How many of a person's own windows the training statistics are worth, under adapt=running.
_PRIOR_OF_CENTRE = 5.0
_PRIOR_OF_SPREAD = 30.0
_CONSTANT = 1e-5  # a standard deviation below this share of the mean is rounding


class Adaptation(nn.Module):
    """A fixed ``centre`` that is taken from features and, for adapt=standardize, a ``spread`` that divides them.

    Covariances, spectra and raw signal are divided by their centre, which scales them too. They have no spread.
    """

    centre: Tensor
    spread: Tensor | None

    def __init__(self, centre: Tensor, spread: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("centre", centre)
        self.register_buffer("spread", spread)

    @classmethod
    def fit(cls, features: Features, x: Tensor, *, standardize: bool = False) -> "Adaptation":
        """Take the statistics of one person's features (windows, ...)."""
        centre = features.centre(x)
        if not (standardize and features.subtracts_centre):
            return cls(centre)
        variance = _pooled((x - centre).square(), centre.shape).mean(dim=0)
        return cls(centre, variance.sqrt())

    @classmethod
    def average(cls, features: Features, people: Sequence["Adaptation"]) -> "Adaptation":
        """Give the statistics of a typical one of several people."""
        centre = features.average(torch.stack([person.centre for person in people]))
        spreads = [person.spread for person in people if person.spread is not None]
        return cls(centre, torch.stack(spreads).mean(dim=0) if spreads else None)

    def begin(self, features: Features) -> Callable[[Tensor], Tensor]:
        """Give the function that adapts one person's features (windows, ...), in the order of recording."""
        recentre = features.recentring(self.centre)
        if self.spread is None:
            return recentre
        gain = _gain(self.spread, self.centre)
        return lambda x: recentre(x) * gain

    def calibrated(self, features: Features, x: Tensor) -> "Adaptation":
        """Give the adaptation to a new person, whose features are ``x``."""
        return Adaptation.fit(features, x, standardize=self.spread is not None)


class RunningAdaptation(Adaptation):
    """Standardise each window by the person's windows up to it, starting from the training statistics.

    With m and s² the training mean and the variance within training subjects, and n windows so far:

        centre = (a m + Σ x) / (a + n)        variance = (b s² + Σ (x - x̄)²) / (b + n - 1)

    So m counts as a windows, and s² as b. ``centre`` holds m as a mean of ``Features.centre_terms``.
    ``n_past`` and ``past`` hold the count and the sums of a calibration, which comes before the first window.
    """

    n_past: Tensor
    past: Tensor

    def __init__(
        self, centre: Tensor, spread: Tensor | None = None, n_past: Tensor | None = None, past: Tensor | None = None
    ) -> None:
        super().__init__(centre, spread)
        n_sums = 1 if spread is None else 3
        nothing = centre.new_zeros(n_sums, *centre.shape, dtype=torch.float64)
        self.register_buffer("n_past", nothing.new_zeros(()) if n_past is None else n_past)
        self.register_buffer("past", nothing if past is None else past)

    @classmethod
    def from_means(cls, means: Sequence[Tensor]) -> "RunningAdaptation":
        """Take the training statistics from each training subject's mean of ``running_terms``."""
        subjects = torch.stack(list(means))
        centre = subjects[:, 0].mean(dim=0).float()
        if subjects.shape[1] == 1:
            return cls(centre)
        return cls(centre, _variance(subjects).mean(dim=0).sqrt().float())

    def begin(self, features: Features) -> Callable[..., Tensor]:
        """Give the function that adapts the next windows. Those that it is told are ``artefacts`` count for nothing."""
        n_past, past = self.n_past, self.past

        def adapt(x: Tensor, artefacts: Tensor | None = None) -> Tensor:
            nonlocal n_past, past
            if not len(x):
                return x
            terms = running_terms(features, x)
            weights = terms.new_ones(len(x))
            if artefacts is not None:
                weights = (~artefacts).to(terms)
                terms = terms * weights.view(-1, *[1] * (terms.ndim - 1))
            sums = past + terms.cumsum(dim=0)
            counts = n_past + weights.cumsum(dim=0)
            n_past, past = counts[-1], sums[-1].clone()
            return self._standardize(features, x, sums, counts.view(-1, *[1] * self.centre.ndim))

        return adapt

    def _standardize(self, features: Features, x: Tensor, sums: Tensor, n: Tensor) -> Tensor:
        """Adapt each window by the ``sums`` of the terms of the ``n`` windows up to it."""
        mean = (_PRIOR_OF_CENTRE * self.centre + sums[:, 0]) / (_PRIOR_OF_CENTRE + n)
        centres = features.centre_from_terms(mean).to(x.dtype)
        centred = features.recentre(x, centres)
        if self.spread is None:
            return centred
        squares = n * _variance(sums / n[:, None].clamp_min(1))
        variance = (_PRIOR_OF_SPREAD * self.spread.square() + squares) / (_PRIOR_OF_SPREAD + n.clamp_min(1) - 1)
        return centred * _gain(variance.sqrt().to(x.dtype), centres)

    def calibrated(self, features: Features, x: Tensor) -> "RunningAdaptation":
        """Take ``x`` as the person's past."""
        n_past = torch.full_like(self.n_past, len(x))
        return RunningAdaptation(self.centre, self.spread, n_past, running_terms(features, x).sum(dim=0))


def running_terms(features: Features, x: Tensor) -> Tensor:
    """Give what is summed over a person's windows, shape (windows, terms, ...), in float64.

    The first term gives the centre. Features that have a spread also get their values and their squares.
    """
    terms = [features.centre_terms(x).double()]
    if features.subtracts_centre:
        shape = terms[0].shape[1:]
        terms += [_pooled(x.double(), shape), _pooled(x.double().square(), shape)]
    return torch.stack(terms, dim=1)


def _variance(means: Tensor) -> Tensor:
    """Give the mean square about the centre, from means of ``running_terms`` (rows, 3, ...)."""
    centre, mean, mean_square = means[:, 0], means[:, 1], means[:, 2]
    return (mean_square - 2 * centre * mean + centre.square()).clamp_min(0)


def _pooled(x: Tensor, shape: Sequence[int]) -> Tensor:
    """Average (windows, ...) over the axes on which a centre of this ``shape`` has one value, such as time."""
    axes = [-axis for axis in range(1, x.ndim) if axis > len(shape) or shape[-axis] == 1]
    if not axes:
        return x
    return x.mean(dim=axes, keepdim=True).reshape(len(x), *shape)


def _gain(spread: Tensor, centre: Tensor) -> Tensor:
    """Give one over the spread. A constant feature, such as that of a flat channel, becomes zero."""
    return torch.where(spread > _CONSTANT * centre.abs(), 1 / spread, torch.zeros_like(spread))
