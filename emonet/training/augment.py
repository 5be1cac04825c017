"""Random changes to training batches, made on the device after the features are standardised."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from emonet.errors import check_number
from emonet.models.networks.keyed_random import KeyedRandom


@dataclass(frozen=True)
class Layout:
    """What the axes of one window's features mean. The last is time if they are ``timed``."""

    channel_axes: tuple[int, ...] = ()
    timed: bool = False
    stationary: bool = False


@dataclass(frozen=True)
class Augment:
    """Zero switches a change off.

    Attributes:
        noise: Standard deviation of added Gaussian noise, in those of the features.
        channel_dropout: Chance that a channel of a window is set to its training mean.
        time_mask: Longest stretch that is set to the mean, as a share of the window.
        time_shift: Largest circular shift, as a share of the window.
        mixup: Largest share of another window of the batch that is mixed into a window and its label.
    """

    noise: float = 0.0
    channel_dropout: float = 0.0
    time_mask: float = 0.0
    time_shift: float = 0.0
    mixup: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_number(f"augment.{name}", value, least=0, most=None if name == "noise" else 1)

    def idle(self, layout: Layout) -> list[str]:
        """Name the changes that are on, but that features with this layout have no axis for."""
        lacking = ["channel_dropout"] * (not layout.channel_axes) + ["time_mask", "time_shift"] * (not layout.timed)
        return [f"augment.{each.name}" for each in fields(self) if each.name in lacking and getattr(self, each.name)]

    def __call__(
        self, x: Tensor, target: Tensor, weight: Tensor, dice: KeyedRandom, layout: Layout
    ) -> tuple[Tensor, ...]:
        """Change features, targets (..., outputs) and weights, whose first axes are (members, windows)."""
        n, length = x.shape[1], x.shape[-1]

        def per_window() -> Tensor:
            return dice.uniform(n, *[1] * (x.ndim - 2))

        times = torch.arange(length, device=x.device)
        if self.time_shift and layout.timed:
            shift = ((2 * per_window() - 1) * self.time_shift * length).round().long()
            x = x.gather(-1, ((times + shift) % length).expand_as(x))
        if self.noise:
            x = x + self.noise * dice.normal(*x.shape[1:]).to(x.dtype)
        if self.time_mask and layout.timed:
            width = per_window() * self.time_mask * length
            start = per_window() * (length - width)
            x = x * ((times < start) | (times >= start + width))
        if self.channel_dropout and layout.channel_axes:
            kept = dice.uniform(n, x.shape[2 + layout.channel_axes[0]]) >= self.channel_dropout
            for axis in layout.channel_axes:
                x = x * kept.view(len(x), n, *(-1 if a == axis else 1 for a in range(x.ndim - 2)))
        if self.mixup:
            # The batch is in random order, so each window's neighbour is a random partner.
            share = self.mixup * dice.uniform(n).to(weight.dtype)
            x = torch.lerp(x, x.roll(1, dims=1), share.view(len(x), n, *[1] * (x.ndim - 2)).to(x.dtype))
            theirs = share * weight.roll(1, dims=1)
            weight = (1 - share) * weight + theirs
            target = torch.lerp(target, target.roll(1, dims=1), (theirs / weight)[..., None].to(target.dtype))
        return x, target, weight
