"""EEGNet (Lawhern et al. 2018), with its first three layers computed on spectra."""

from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn import functional as F

from emonet.errors import InputError, check_count, check_number
from emonet.features.tensors import as_signal
from emonet.models.base import Network, check_shape
from emonet.runtime.precision import exporting, full_precision

_POOLED_RATE = 32  # Hz, after the first block
_SECOND_KERNEL, _SECOND_POOL = 16, 8  # samples at that rate
_EPS = 1e-3


class EEGNet(Network):
    """Temporal filters, spatial filters for each, a separable convolution, and a linear layer.

    Takes signals of shape (windows, channels, times). At any rate the kernels last half a second, as the paper's do
    at 128 Hz. The paper filters every channel with every kernel, normalises, and then mixes the channels. All three
    steps are linear, so mixing first gives the same outputs and gradients from far fewer signals.

    Args:
        n_channels: Number of channels.
        n_classes: Number of classes.
        n_times: Samples in a window.
        sfreq: Sampling rate in Hz.
        n_temporal: Temporal filters, the paper's F1.
        depth: Spatial filters for each, the paper's D.
        dropout: Share of units that is dropped after each block.
        head_norm: Largest norm of a class's weights in the last layer, or ``None``. Ratings have no such limit.
        lr: Learning rate.
        training: The other settings of ``Network``.
    """

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        n_times: int,
        sfreq: float,
        n_temporal: int = 8,
        depth: int = 2,
        dropout: float = 0.25,
        head_norm: float | None = 0.25,
        lr: float = 0.01,
        **training: Any,
    ) -> None:
        super().__init__(lr=lr, **training)
        check_count("model.n_temporal", n_temporal)
        check_count("model.depth", depth)
        check_number("model.dropout", dropout, least=0, most=0.99)
        if head_norm is not None:
            check_number("model.head_norm", head_norm)
        self.n_channels, self.n_times, self.depth = n_channels, n_times, depth
        self.head_norm = None if self.ratings else head_norm
        self.half_kernel, self.pool = max(1, round(sfreq / 4)), max(1, round(sfreq / _POOLED_RATE))
        if n_times < (least := max(self.half_kernel, _SECOND_POOL * self.pool)):
            raise InputError(
                f"EEGNet needs {least} samples a window ({least / sfreq:.3g} s at {sfreq:g} Hz); got {n_times}. "
                "Use features=raw, and raise window.length."
            )
        width = n_temporal * depth
        self.temporal = nn.Conv1d(1, n_temporal, 2 * self.half_kernel, bias=False)
        self.temporal_norm = nn.BatchNorm1d(n_temporal, _EPS)
        self.spatial = nn.Linear(n_channels, width, bias=False)
        self.spatial_norm = nn.BatchNorm1d(width, _EPS)
        self.depthwise = nn.Conv1d(width, width, _SECOND_KERNEL, padding=_SECOND_KERNEL // 2, groups=width, bias=False)
        self.pointwise = nn.Linear(width, width, bias=False)
        self.separable_norm = nn.BatchNorm1d(width, _EPS)
        self.dropout = nn.Dropout(dropout)
        self.head = _BoundedLinear(
            width * (((n_times + 1) // self.pool + 1) // _SECOND_POOL), n_classes, self.head_norm
        )
        for layer in (self.temporal, self.spatial, self.depthwise, self.pointwise):
            nn.init.xavier_uniform_(layer.weight)

    def check(self, x: Tensor) -> None:
        check_shape(self, x, "raw", channels=self.n_channels, times=self.n_times)

    def logits(self, x: Tensor) -> Tensor:
        with full_precision(x):  # FFTs need it, and what follows them is small
            z = self._filter(as_signal(x)).to(x.dtype)
            z = self.dropout(F.avg_pool1d(F.elu(self.spatial_norm(z)), self.pool))
            z = self.separable_norm(self.pointwise.weight @ self.depthwise(z))
            return self.head(self.dropout(F.avg_pool1d(F.elu(z), _SECOND_POOL)).flatten(1))

    def _filter(self, x: Tensor) -> Tensor:
        """Do the temporal convolution, its batch norm and the spatial one. Gives (windows, filters, times + 1)."""
        kernels, mixing = self.temporal.weight[:, 0].to(x.dtype), bounded(self.spatial.weight.to(x.dtype), 1.0)
        norm: Any = self.temporal_norm
        mean, variance, half = norm.running_mean, norm.running_var, self.half_kernel
        if exporting():
            gain, offset = self._folded(mixing, mean, variance)
            scaled = (gain[:, None] * kernels).repeat_interleave(self.depth, dim=0)[:, None]
            return F.conv1d(mixing @ x, scaled, offset, padding=half, groups=len(mixing))

        size = next_fast_len(self.n_times + 2 * half, real=True)
        spectra, responses = torch.view_as_real(torch.fft.rfft(x, size)), torch.fft.rfft(kernels.flip(1), size)
        if self.training:
            mean, variance = self._moments(x, kernels, spectra, responses, size)
        gain, offset = self._folded(mixing, mean, variance)
        mixed = torch.view_as_complex((mixing.expand(len(x), -1, -1) @ spectra.flatten(2)).unflatten(2, (-1, 2)))
        filtered = torch.fft.irfft(mixed * (gain[:, None] * responses).repeat_interleave(self.depth, dim=0), size)
        return filtered[..., half - 1 : half + self.n_times] + offset[:, None]

    def _folded(self, mixing: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Give the first batch norm as a gain on each temporal filter, and an offset after each spatial one."""
        gain = self.temporal_norm.weight * (variance + _EPS).rsqrt()
        return gain, (self.temporal_norm.bias - gain * mean).repeat_interleave(self.depth) * mixing.sum(dim=1)

    def _moments(self, x: Tensor, kernels: Tensor, spectra: Tensor, responses: Tensor, size: int) -> tuple[Tensor, ...]:
        """Give the mean and variance that each kernel's output would have over all channels, and track them.

        The sum of a full convolution is the product of the sums, and Parseval's theorem gives its energy. What the
        layer cuts off at either end depends on a few samples only, and is taken away.
        """
        rows, cut = x.flatten(0, 1), self.half_kernel - 1
        bins = torch.arange(spectra.shape[-2], device=x.device)
        power = spectra.square().sum(dim=(0, 1)).sum(dim=-1) * (1 + ((bins > 0) & (2 * bins < size)))
        total, energy = (
            kernels.sum(dim=1) * rows.sum(),
            torch.view_as_real(responses).square().sum(dim=-1) @ power / size,
        )
        steps = torch.arange(cut, device=x.device)
        lags = steps[:, None] - steps
        for samples, taps in ((rows[:, :cut], kernels.flip(1)), (rows[:, self.n_times - cut :].flip(1), kernels)):
            ramp = taps.index_select(1, lags.abs().flatten()).view(len(taps), cut, cut) * (lags >= 0)
            total = total - ramp.sum(dim=1) @ samples.sum(dim=0)
            energy = energy - (ramp @ (samples.T @ samples) * ramp).sum(dim=(1, 2))
        count = len(rows) * (self.n_times + 1)
        mean = total / count
        variance = (energy / count - mean.square()).clamp_min(0)
        norm: Any = self.temporal_norm
        for running, now in ((norm.running_mean, mean), (norm.running_var, variance * count / (count - 1))):
            running.add_(norm.momentum * (now.detach() - running))
        return mean, variance


class _BoundedLinear(nn.Linear):
    def __init__(self, n_inputs: int, n_outputs: int, limit: float | None) -> None:
        super().__init__(n_inputs, n_outputs)
        self.limit = limit
        self.weight.data = bounded(self.weight.data, limit)

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, bounded(self.weight, self.limit), self.bias)


def bounded(rows: Tensor, limit: float | None) -> Tensor:
    """Scale down the rows whose norm exceeds ``limit``. Nothing is written, so networks can train in a stack."""
    return rows if limit is None else rows * (limit / rows.norm(dim=1, keepdim=True).clamp_min(limit))
