"""What inter-subject correlation would be without a shared response.

Drift correlates between any two recordings, and shifting them in time destroys that too. So a surrogate keeps the
slow trend of each viewing as it is, and flips the sign of the rest at random. That needs the moments only.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from emonet.features.isc import correlation as isc

_AT_ONCE = 2**24  # array elements
_TIE = 1e-9  # values this close differ only by rounding


@dataclass(frozen=True)
class Surrogates:
    """The moments of surrogate data sets, which are never built as signals.

    Attributes:
        real: The moments of the recorded signals.
        slow: The part of ``real`` that is due to the trends.
        signs: The factor, 1 or -1, on the rest of each pair's products, shape (surrogates, stimuli, pairs).
    """

    real: isc.Moments
    slow: isc.Moments
    signs: Tensor

    @classmethod
    def draw(cls, real: isc.Moments, slow: isc.Moments, count: int, seed: int) -> "Surrogates":
        """Draw ``count`` surrogates. Each viewing gets a random sign, and each pair the product of its two."""
        flips = np.random.default_rng(seed).choice([-1.0, 1.0], (count, *real.present.shape))
        viewing_signs = torch.from_numpy(flips).to(real.present.device)
        return cls(real, slow, viewing_signs[..., real.pairs[0]] * viewing_signs[..., real.pairs[1]])

    def pooled(self, by_pair: bool = False) -> tuple[Tensor, Tensor]:
        """Sum ``between`` and ``within`` over stimuli, and also over pairs unless ``by_pair``.

        ``between`` has a leading axis of surrogates. ``within`` is the same for all of them, and has none.
        """
        between: Tensor | int = 0
        for signs, slow, fast, _ in self._stimuli():
            if by_pair:
                between += slow + signs[..., None, None] * fast
            else:
                between += _sum_over_pairs(signs, slow, fast)
        _, within = isc.pooled(self.real)
        if not by_pair:
            within = within.sum(dim=0)
        return torch.as_tensor(between), within

    def scores(self, scheme: str, shrinkage: float, count: int) -> tuple[Tensor, Tensor]:
        """Give the results of ``correlation.scores``, with a leading axis of surrogates."""
        batch_size = len(self.signs)
        if scheme == "pair":  # it needs a matrix for each surrogate and each pair
            batch_size = max(1, _AT_ONCE // self.real.between[0].numel())
        by_pair = []
        by_subject = []
        for signs in self.signs.split(batch_size):
            batch = Surrogates(self.real, self.slow, signs)
            between, within = batch._powers(scheme, shrinkage, count)
            pair_scores, subject_scores = isc.ratios(between, within, self.real)
            by_pair.append(pair_scores)
            by_subject.append(subject_scores)
        return torch.cat(by_pair), torch.cat(by_subject)

    def _powers(self, scheme: str, shrinkage: float, count: int) -> tuple[Tensor, Tensor]:
        """Give the components' power between and within subjects, (surrogates, stimuli, pairs, components)."""
        by_stimulus, by_pair = isc.SCHEMES[scheme]
        shared = None if by_stimulus else isc.components(*self.pooled(by_pair), shrinkage, count)
        between_powers = []
        within_powers = []
        for signs, slow, fast, within in self._stimuli():
            if shared is not None:
                vectors = shared
            elif by_pair:
                # A pair has two signs, however many surrogates there are, so two fits serve all.
                for_each_sign = isc.components(torch.stack([slow - fast, slow + fast]), within, shrinkage, count)
                vectors = torch.where(signs[..., None, None] > 0, for_each_sign[1], for_each_sign[0])
            else:
                vectors = isc.components(_sum_over_pairs(signs, slow, fast), within.sum(dim=0), shrinkage, count)
            slow_power, fast_power, within_power = _surrogate_powers([slow, fast, within], vectors)
            between_powers.append(slow_power + signs[..., None] * fast_power)
            within_powers.append(within_power)
        return torch.stack(between_powers, dim=1), torch.stack(within_powers, dim=1)

    def _stimuli(self) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For each stimulus, give the signs, the slow and the fast part of ``between``, and ``within``.

        The signs have the shape (surrogates, pairs), and the others (pairs, channels, channels).
        """
        for stimulus, signs in enumerate(self.signs.unbind(dim=1)):
            between, within = self.real.of_stimulus(stimulus)
            slow = self.slow.between[stimulus].double()
            yield signs, slow, between - slow, within


def _sum_over_pairs(signs: Tensor, slow: Tensor, fast: Tensor) -> Tensor:
    """Give each surrogate's ``between`` for one stimulus, summed over pairs, shape (surrogates, channels, channels)."""
    return slow.sum(dim=0) + torch.tensordot(signs, fast, 1)


def _surrogate_powers(moments: Sequence[Tensor], vectors: Tensor) -> list[Tensor]:
    """Give ``correlation.power`` of each of ``moments``, shape (surrogates, pairs, components).

    Each of ``moments`` is (pairs, channels, channels), and ``vectors`` is (surrogates, ..., channels, components).
    """
    # With all surrogates' vectors side by side, one product serves them all.
    side_by_side = vectors.movedim(0, -2).flatten(-2)
    powers = []
    for matrices in moments:
        power = isc.power(matrices, side_by_side)
        powers.append(power.unflatten(-1, (len(vectors), -1)).movedim(-2, 0))
    return powers


def against(measured: float, surrogates: np.ndarray) -> tuple[float, float]:
    """Test a measured value against its values in the surrogates, shape (surrogates,).

    Returns:
        The level that it passes 5% of the time without a shared response, and its one-sided p-value.
    """
    n_values = len(surrogates) + 1  # the measured one counts too
    n_in_tail = max(n_values // 20, 1)
    level = float(np.sort(surrogates)[-n_in_tail])
    if abs(level - measured) <= _TIE:
        level = measured
    n_as_large = np.count_nonzero(surrogates >= measured - _TIE) + 1
    return level, float(n_as_large / n_values)
