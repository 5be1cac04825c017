"""Random changes to training batches, made on the device after the features are standardised."""

from dataclasses import dataclass

import torch
from torch import Tensor

from emonet.errors import check_number
from emonet.models.keyed_random import KeyedRandom


@dataclass(frozen=True)
class Layout:
    """What the axes of one window's features mean.

    Attributes:
        channel_axes: The axes that run over channels. A covariance matrix has two.
        timed: The last axis is time.
        stationary: All entries along the last axis share one scaling.
    """

    channel_axes: tuple[int, ...] = ()
    timed: bool = False
    stationary: bool = False


@dataclass(frozen=True)
class Augment:
    """Data augmentation for training batches. Zero switches a change off.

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

    def inapplicable(self, layout: Layout) -> list[str]:
        """Name the changes that are on, but that features with this layout have no axis for."""
        without_axis = []
        if not layout.channel_axes:
            without_axis.append("channel_dropout")
        if not layout.timed:
            without_axis += ["time_mask", "time_shift"]
        return [f"augment.{name}" for name in without_axis if getattr(self, name)]

    def __call__(
        self, x: Tensor, target: Tensor, weight: Tensor, random: KeyedRandom, layout: Layout
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``x``, ``target`` and ``weight`` after the changes. Only mixup touches the last two.

        Args:
            x: Standardised features, shape (members, windows, ...).
            target: Class probabilities or ratings, shape (members, windows, outputs).
            weight: Each window's weight in the loss, shape (members, windows).
            random: The members' random numbers.
            layout: What the axes of a window mean.
        """
        if self.time_shift and layout.timed:
            x = self._shift_time(x, random)
        if self.noise:
            x = x + self.noise * random.normal(*x.shape[1:]).to(x.dtype)
        if self.time_mask and layout.timed:
            x = self._mask_time(x, random)
        if self.channel_dropout and layout.channel_axes:
            x = self._drop_channels(x, random, layout.channel_axes)
        if self.mixup:
            return self._mix(x, target, weight, random)
        return x, target, weight

    def _shift_time(self, x: Tensor, random: KeyedRandom) -> Tensor:
        n_times = x.shape[-1]
        times = torch.arange(n_times, device=x.device)
        shift = ((2 * _uniform_per_window(x, random) - 1) * self.time_shift * n_times).round().long()
        return x.gather(-1, ((times + shift) % n_times).expand_as(x))

    def _mask_time(self, x: Tensor, random: KeyedRandom) -> Tensor:
        n_times = x.shape[-1]
        times = torch.arange(n_times, device=x.device)
        width = _uniform_per_window(x, random) * self.time_mask * n_times
        start = _uniform_per_window(x, random) * (n_times - width)
        return x * ((times < start) | (times >= start + width))

    def _drop_channels(self, x: Tensor, random: KeyedRandom, channel_axes: tuple[int, ...]) -> Tensor:
        n_members, n_windows, *window_shape = x.shape
        n_channels = window_shape[channel_axes[0]]
        kept = random.uniform(n_windows, n_channels) >= self.channel_dropout
        for axis in channel_axes:
            mask_shape = [1] * len(window_shape)
            mask_shape[axis] = n_channels
            x = x * kept.view(n_members, n_windows, *mask_shape)
        return x

    def _mix(self, x: Tensor, target: Tensor, weight: Tensor, random: KeyedRandom) -> tuple[Tensor, Tensor, Tensor]:
        """Mix each window with its neighbour, which is a random partner since the batch is in random order."""
        n_members, n_windows, *window_shape = x.shape
        share = self.mixup * random.uniform(n_windows).to(weight.dtype)
        feature_share = share.view(n_members, n_windows, *[1] * len(window_shape))
        mixed_x = torch.lerp(x, x.roll(1, dims=1), feature_share.to(x.dtype))
        # Each of the two labels keeps its class's weight.
        partner_weight = share * weight.roll(1, dims=1)
        mixed_weight = (1 - share) * weight + partner_weight
        label_share = (partner_weight / mixed_weight)[..., None]
        mixed_target = torch.lerp(target, target.roll(1, dims=1), label_share.to(target.dtype))
        return mixed_x, mixed_target, mixed_weight


def _uniform_per_window(x: Tensor, random: KeyedRandom) -> Tensor:
    """Draw one number from 0 to 1 for each window, shaped to broadcast against ``x``."""
    _, n_windows, *window_shape = x.shape
    return random.uniform(n_windows, *[1] * len(window_shape))
