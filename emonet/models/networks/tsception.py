"""TSception (Ding et al. 2022): temporal kernels of three lengths, then kernels for the head and its hemispheres."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from emonet.errors import InputError, check_count, check_number
from emonet.features.spectra import mirror_pairs
from emonet.models.base import Network, check_shape
from emonet.notes import note

_RATE = 128  # Hz, for which the paper sets its pooling
_KERNELS = (0.5, 0.25, 0.125)  # seconds
_TEMPORAL_POOL = 8
_SPATIAL_POOL = 2
_FUSION_POOL = 4


class TSception(Network):
    """The multi-scale convolutional network of Ding et al. (2022).

    Takes signals of shape (windows, channels, times), with the channels in any order.

    The hemisphere kernel runs over the left electrodes that have a mirror image, and then over those images. The
    global kernel takes every channel. Above 128 Hz, the temporal kernels move in steps of about 1/128 s.

    Args:
        channels: Electrode names.
        n_classes: Number of classes.
        n_times: Samples in a window.
        sfreq: Sampling rate in Hz.
        n_temporal: Temporal kernels of each length.
        n_spatial: Spatial kernels of each kind, and fusion kernels.
        hidden: Units of the hidden layer.
        dropout: Share of those that is dropped.
        lr: Learning rate.
        training: The other settings of ``Network``.

    Examples:
        In these simulated windows, the second class has a 10 Hz rhythm:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import TSception
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(100) % 2
        >>> x = torch.randn(100, 4, 128)  # windows, channels, times
        >>> x[y == 1] += 3 * torch.sin(2 * torch.pi * 10 * torch.arange(128) / 128)
        >>> network = TSception(["F3", "F4", "O1", "O2"], n_classes=2, n_times=128, sfreq=128)
        >>> model = emonet.fit(network, x[:80], y[:80], batch_size=20, max_epochs=15)
        >>> bool((model(x[80:]).argmax(dim=1) == y[80:]).float().mean() > 0.9)
        True
    """

    sides: Tensor

    def __init__(
        self,
        channels: Sequence[str],
        n_classes: int,
        n_times: int,
        sfreq: float,
        n_temporal: int = 15,
        n_spatial: int = 15,
        hidden: int = 32,
        dropout: float = 0.5,
        lr: float = 0.003,
        temperature_scaling: bool = True,
        **training: Any,
    ) -> None:
        super().__init__(lr=lr, temperature_scaling=temperature_scaling, **training)
        for name, count in (("n_temporal", n_temporal), ("n_spatial", n_spatial), ("hidden", hidden)):
            check_count(f"model.{name}", count)
        check_number("model.dropout", dropout, least=0, most=0.99)
        self.n_channels = len(channels)
        self.n_times = n_times
        lengths = [max(1, int(seconds * sfreq)) for seconds in _KERNELS]
        stride = max(1, round(sfreq / _RATE))
        least = _shortest_window(lengths, stride)
        if n_times < least:
            raise InputError(
                f"TSception needs {least} samples a window ({least / sfreq:.3g} s at {sfreq:g} Hz); got {n_times}. "
                "Use features=raw, and raise window.length."
            )
        pairs = mirror_pairs(channels)
        if not pairs:
            note("No channels are mirror images, as F3 and F4 are, so TSception has no hemisphere kernel.")
        left_then_right = torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T.flatten()
        self.register_buffer("sides", left_then_right)
        self.temporal = nn.ModuleList(_Conv(1, n_temporal, (1, length), (1, stride)) for length in lengths)
        self.temporal_norm = nn.BatchNorm2d(n_temporal)
        self.whole = _Conv(n_temporal, n_spatial, (len(channels), 1))
        self.hemisphere = _Conv(n_temporal, n_spatial, (len(pairs), 1), (len(pairs), 1)) if pairs else None
        self.spatial_norm = nn.BatchNorm2d(n_spatial)
        n_views = 3 if pairs else 1  # the whole head, and each hemisphere
        self.fusion = _Conv(n_spatial, n_spatial, (n_views, 1))
        self.fusion_norm = nn.BatchNorm2d(n_spatial)
        self.head = nn.Sequential(
            nn.Linear(n_spatial, hidden), nn.ReLU(), nn.Dropout(dropout), nn.Linear(hidden, n_classes)
        )

    def check(self, x: Tensor) -> None:
        check_shape(self, x, "raw", channels=self.n_channels, times=self.n_times)

    def logits(self, x: Tensor) -> Tensor:
        scales = [_pooled(conv(x[:, None]), _TEMPORAL_POOL) for conv in self.temporal]
        z = self.temporal_norm(torch.cat(scales, dim=-1))
        views = [self.whole(z)]
        if self.hemisphere is not None:
            views.append(self.hemisphere(z.index_select(2, self.sides)))
        z = self.spatial_norm(_pooled(torch.cat(views, dim=2), _SPATIAL_POOL))
        z = self.fusion_norm(_pooled(self.fusion(z), _FUSION_POOL))
        return self.head(z.mean(dim=(2, 3)))


class _Conv(nn.Conv2d):
    def forward(self, x: Tensor) -> Tensor:
        """Add the bias apart: under ``torch.vmap``, the lazy device cannot differentiate the two as one."""
        return F.conv2d(x, self.weight, None, self.stride) + cast(Tensor, self.bias)[:, None, None]


def _pooled(z: Tensor, size: int) -> Tensor:
    return F.avg_pool2d(F.leaky_relu(z), (1, size))


def _shortest_window(lengths: Sequence[int], stride: int) -> int:
    """Give the fewest samples of which every layer keeps one."""

    def n_after_temporal_layer(n_times: int) -> int:
        return sum(((n_times - length) // stride + 1) // _TEMPORAL_POOL for length in lengths)

    n_times = max(lengths) + (_TEMPORAL_POOL - 1) * stride
    while n_after_temporal_layer(n_times) < _SPATIAL_POOL * _FUSION_POOL:
        n_times += 1
    return n_times
