"""Put muscles on one scale that neither electrodes nor artefacts set, and join them into one drive.

If muscle m follows the state as z = level + sign × noise × (gain × x + N(0, 1)), then the sum of
sign × (z - level) / noise holds all that the muscles say of x. One state of one such sum is the joint model.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from emonet.errors import InputError, as_list, listing
from emonet.models.base import FittedBuffers

# Patterns for the zygomaticus, which rises with valence, and for the corrugator, which falls.
_NAMES = {1: r"zyg|(?<![a-z])z(m|emg)(?![a-z])", -1: r"corr|(?<![a-z])c(or|s|emg)(?![a-z])"}
_MAD = 1.4826  # standard deviations of a Gaussian in its median absolute deviation
_PRIOR = 8  # bins that the training subjects' noise counts for, beside a signal's own
_QUIETEST = 0.1  # of the training subjects' noise; a stuck electrode has none
_LINEAR = 2.0  # standard deviations of the noise, beyond which a deviation is compressed
_RANGE = 2.0  # robust standard deviations around the median that count as usual
_FENCE = 3.0  # and beyond which a value is an outlier


class Jitter(NamedTuple):
    """The ``median`` of ``n_steps`` changes in log power between neighbouring bins, (..., muscles, 1, 1 or bins)."""

    median: Tensor
    n_steps: Tensor | int


def parse_signs(signs: Any, muscles: Sequence[str] | None, n_muscles: int) -> list[int] | None:
    """Give each muscle's sign, or None if they are not to be joined or their names do not tell."""
    if signs is None:
        return None
    if signs == "auto":
        return _signs_from_names(muscles or (), n_muscles)
    values = as_list(signs)
    if len(values) != n_muscles or any(sign not in (1, -1) for sign in values):
        names = muscles or [f"{n_muscles} muscles"]
        raise InputError(f"model.signs must be auto, null, or 1 or -1 for each of {listing(names)}; got {signs!r}.")
    return [int(sign) for sign in values]


def _signs_from_names(muscles: Sequence[str], n_muscles: int) -> list[int] | None:
    signs = []
    for muscle in muscles:
        matches = [sign for sign, pattern in _NAMES.items() if re.search(pattern, muscle.lower())]
        if len(matches) == 1:
            signs.append(matches[0])
    if len(signs) == len(muscles) == n_muscles:
        return signs
    return [1] if n_muscles == 1 else None


class Scaling(FittedBuffers):
    """Subtracts each muscle's level, divides by its noise, and adds the muscles with their ``signs``, if any.

    Attributes:
        level: Shape (muscles, 2, 1): the features of the median training subject.
        noise: Shape (muscles, 1, 1): the standard deviation of that subject's log power around its state.
    """

    level: Tensor
    noise: Tensor

    def __init__(self, signs: list[int] | None, compress: bool) -> None:
        super().__init__()
        self.signs = signs
        self.compress = compress
        self.register_fitted("level", "noise")

    def fit(self, subjects: Sequence[Tensor], live: Sequence[Sequence[bool]], like: Tensor) -> None:
        """Fit to each subject's (muscles, 2, bins), but for the muscles that are not ``live``."""
        levels = []
        jitters = []
        for muscle in range(len(subjects[0])):
            signals = [x[muscle] for x, is_live in zip(subjects, live, strict=True) if is_live[muscle]]
            subject_levels = torch.cat([median(x) for x in signals], dim=-1)
            subject_jitters = torch.cat([jitter_of(x).median for x in signals], dim=-1)
            levels.append(median(subject_levels))
            jitters.append(median(subject_jitters))
        self.level = torch.stack(levels).to(like.dtype)
        self.noise = _noise_sd(torch.stack(jitters)).clamp_min(1e-3).to(like.dtype)

    def forward(self, x: Tensor, level: Tensor | None = None, jitter: Jitter | None = None) -> Tensor:
        """Turn (..., muscles, 2, bins) into (..., states, 2, bins), as logs of ratios with the usual muscle's noise."""
        jitter = jitter or jitter_of(x)
        if level is None:
            level = self.level.double()
        # Shrink the signal's noise towards the training subjects', the more so the shorter the signal is.
        usual_noise = self.noise.double()
        ratio = (_noise_sd(jitter.median) / usual_noise).clamp_min(_QUIETEST)
        trust = jitter.n_steps / (jitter.n_steps + _PRIOR)
        noise = usual_noise * ratio**trust

        units = torch.cat([noise, noise / 2], dim=-2)  # an amplitude is the root of a power
        scores = (x - level) / units
        if self.compress:
            scores = _LINEAR * (scores / _LINEAR).asinh()
        if self.signs:
            signed = [sign * scores[..., muscle : muscle + 1, :, :] for muscle, sign in enumerate(self.signs)]
            scores = torch.stack(signed).sum(dim=0) / len(signed) ** 0.5
            usual_noise = usual_noise.mean(dim=0, keepdim=True)
        return scores * as_gain(usual_noise[..., 0])

    def of_itself(self, x: Tensor) -> Tensor:
        """Scale a signal by its own median and its own noise."""
        return self(x, median(x))


def _noise_sd(median_step: Tensor) -> Tensor:
    """Give the standard deviation of white noise from the median absolute difference of neighbouring bins."""
    return median_step * _MAD / 2**0.5


def as_gain(power: Tensor) -> Tensor:
    """Give what a change (..., bins) in log power does to both features, (..., 2, bins)."""
    return torch.stack([power, power / 2], dim=-2)


def median(x: Tensor) -> Tensor:
    """Reduce the last axis to length 1. torch's own median takes the lower of two middle values."""
    ordered = x.sort(dim=-1).values
    count = x.shape[-1]
    return ordered[..., (count - 1) // 2 : count // 2 + 1].mean(dim=-1, keepdim=True)


def jitter_of(x: Tensor) -> Jitter:
    """Measure noise in (..., 2, bins) by differences, which a slow state hardly enters."""
    steps = (x[..., :1, 1:] - x[..., :1, :-1]).abs()
    n_steps = steps.shape[-1]
    if not n_steps:
        return Jitter(torch.zeros_like(x[..., :1, :]), 0)
    return Jitter(median(steps), n_steps)


def usual_range(x: Tensor, width: float = _RANGE) -> Tensor:
    """Give the median of (..., bins) minus and plus ``width`` robust standard deviations, shape (..., 2)."""
    middle = median(x)
    distance = (x - middle).abs()
    spread = _MAD * median(distance)
    spread = torch.where(spread > 1e-9, spread, distance.mean(dim=-1, keepdim=True))  # most bins may be equal
    return torch.cat([middle - width * spread, middle + width * spread], dim=-1)


def within_fences(x: Tensor) -> Tensor:
    """Pull in the outliers of (..., bins), which would otherwise decide a fit by least squares."""
    fences = usual_range(x, _FENCE)
    return torch.minimum(torch.maximum(x, fences[..., :1]), fences[..., 1:])
