"""EEGNet (Lawhern et al. 2018), with its first three layers computed on spectra."""

from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn import functional as F

from emonet.errors import InputError, check_count, check_number
from emonet.features.tensors import as_signal
from emonet.models.base import Network, check_shape
from emonet.models.split_batch import whole_batch_count, whole_batch_sum
from emonet.runtime.precision import full_precision

_POOLED_RATE = 32  # Hz, after the first block
_SECOND_KERNEL = 16  # samples at that rate
_SECOND_POOL = 8
_EPS = 1e-3  # of the batch norms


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

    Examples:
        In these simulated windows, the second class has a 10 Hz rhythm on the first channel:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import EEGNet
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(100) % 2
        >>> x = torch.randn(100, 4, 128)  # windows, channels, times
        >>> x[y == 1, 0] += 3 * torch.sin(2 * torch.pi * 10 * torch.arange(128) / 128)
        >>> network = EEGNet(n_channels=4, n_classes=2, n_times=128, sfreq=128)
        >>> model = emonet.fit(network, x[:80], y[:80], max_epochs=15)
        >>> bool((model(x[80:]).argmax(dim=1) == y[80:]).float().mean() > 0.9)
        True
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
        temperature_scaling: bool = True,
        **training: Any,
    ) -> None:
        super().__init__(lr=lr, temperature_scaling=temperature_scaling, **training)
        check_count("model.n_temporal", n_temporal)
        check_count("model.depth", depth)
        check_number("model.dropout", dropout, least=0, most=0.99)
        if head_norm is not None:
            check_number("model.head_norm", head_norm)
        self.n_channels = n_channels
        self.n_times = n_times
        self.depth = depth
        self.head_norm = None if self.ratings else head_norm
        self.half_kernel = max(1, round(sfreq / 4))
        self.pool = max(1, round(sfreq / _POOLED_RATE))
        least = max(self.half_kernel, _SECOND_POOL * self.pool)
        if n_times < least:
            raise InputError(
                f"EEGNet needs {least} samples a window ({least / sfreq:.3g} s at {sfreq:g} Hz); got {n_times}. "
                "Use features=raw, and raise window.length."
            )
        self.n_fft = next_fast_len(n_times + 2 * self.half_kernel, real=True)
        width = n_temporal * depth
        self.temporal = nn.Conv1d(1, n_temporal, 2 * self.half_kernel, bias=False)
        self.temporal_norm = nn.BatchNorm1d(n_temporal, _EPS)
        self.spatial = nn.Linear(n_channels, width, bias=False)
        self.spatial_norm = nn.BatchNorm1d(width, _EPS)
        self.depthwise = nn.Conv1d(width, width, _SECOND_KERNEL, padding=_SECOND_KERNEL // 2, groups=width, bias=False)
        self.pointwise = nn.Linear(width, width, bias=False)
        self.separable_norm = nn.BatchNorm1d(width, _EPS)
        self.dropout = nn.Dropout(dropout)
        # Each of the two padded convolutions has an even length, and so adds one sample.
        n_after_first_block = (n_times + 1) // self.pool
        n_after_second_block = (n_after_first_block + 1) // _SECOND_POOL
        self.head = _BoundedLinear(width * n_after_second_block, n_classes, self.head_norm)
        for layer in (self.temporal, self.spatial, self.depthwise, self.pointwise):
            nn.init.xavier_uniform_(layer.weight)

    def check(self, x: Tensor) -> None:
        check_shape(self, x, "raw", channels=self.n_channels, times=self.n_times)

    def logits(self, x: Tensor) -> Tensor:
        with full_precision(x):  # FFTs need it, and what follows them is small
            z = self._filter(as_signal(x)).to(x.dtype)
            z = F.elu(self.spatial_norm(z))
            z = self.dropout(F.avg_pool1d(z, self.pool))
            z = self.pointwise.weight @ self.depthwise(z)
            z = F.elu(self.separable_norm(z))
            z = self.dropout(F.avg_pool1d(z, _SECOND_POOL))
            return self.head(z.flatten(1))

    def _filter(self, x: Tensor) -> Tensor:
        """Do the temporal convolution, its batch norm and the spatial one. Gives (windows, filters, times + 1)."""
        kernels = self.temporal.weight[:, 0].to(x.dtype)
        mixing = bounded(self.spatial.weight.to(x.dtype), 1.0)
        norm: Any = self.temporal_norm
        mean, variance = norm.running_mean, norm.running_var
        # An export can hold no FFT, and torch.compile gets the gradient of this complex product wrong.
        if torch.compiler.is_compiling():
            if self.training:
                mean, variance = self._batch_moments(x, kernels, *self._spectra(x, kernels))
            gain, offset = self._folded_norm(mixing, mean, variance)
            scaled_kernels = (gain[:, None] * kernels).repeat_interleave(self.depth, dim=0)[:, None]
            return F.conv1d(mixing @ x, scaled_kernels, offset, padding=self.half_kernel, groups=len(mixing))

        spectra, responses = self._spectra(x, kernels)
        if self.training:
            mean, variance = self._batch_moments(x, kernels, spectra, responses)
        gain, offset = self._folded_norm(mixing, mean, variance)
        mixed = mixing.expand(len(x), -1, -1) @ spectra.flatten(2)
        mixed = torch.view_as_complex(mixed.unflatten(2, (-1, 2)))
        scaled_responses = (gain[:, None] * responses).repeat_interleave(self.depth, dim=0)
        filtered = torch.fft.irfft(mixed * scaled_responses, self.n_fft)
        return filtered[..., self.half_kernel - 1 : self.half_kernel + self.n_times] + offset[:, None]

    def _spectra(self, x: Tensor, kernels: Tensor) -> tuple[Tensor, Tensor]:
        """Give the spectra of ``x`` (windows, channels, frequencies, 2), and the kernels' complex responses."""
        spectra = torch.view_as_real(torch.fft.rfft(x, self.n_fft))
        return spectra, torch.fft.rfft(kernels.flip(1), self.n_fft)

    def _folded_norm(self, mixing: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Give the first batch norm as a gain on each temporal filter, and an offset after each spatial one."""
        gain = self.temporal_norm.weight * (variance + _EPS).rsqrt()
        offset_before_mixing = (self.temporal_norm.bias - gain * mean).repeat_interleave(self.depth)
        return gain, offset_before_mixing * mixing.sum(dim=1)

    def _batch_moments(self, x: Tensor, kernels: Tensor, spectra: Tensor, responses: Tensor) -> tuple[Tensor, Tensor]:
        """Give the mean and variance that each kernel's output would have over all channels, and track them.

        The sum of a full convolution is the product of the sums, and Parseval's theorem gives its energy. What the
        layer cuts off at either end depends on a few samples only, and is taken away.
        """
        signals = x.flatten(0, 1)
        power = spectra.square().sum(dim=(0, 1)) / self.n_fft  # (frequencies, 2)
        power[1 : (self.n_fft + 1) // 2] *= 2  # these have a negative twin, which a real FFT leaves out
        total = kernels.sum(dim=1) * signals.sum()
        energy = torch.view_as_real(responses).square().sum(dim=-1) @ power.sum(dim=-1)

        if self.half_kernel > 1:
            cut_total, cut_energy = self._cut_off_sums(signals, kernels)
            total = total - cut_total
            energy = energy - cut_energy

        count = whole_batch_count(len(signals) * (self.n_times + 1))
        mean = whole_batch_sum(total) / count
        variance = (whole_batch_sum(energy) / count - mean.square()).clamp_min(0)
        self._update_running_moments(mean, variance * (count / (count - 1)))
        return mean, variance

    def _cut_off_sums(self, signals: Tensor, kernels: Tensor) -> tuple[Tensor, Tensor]:
        """Give the sum and the energy of the outputs that the layer cuts off, each of shape (kernels,)."""
        n_cut = self.half_kernel - 1
        # Both ends at once, along a first axis. The samples run outwards, and the taps inwards.
        samples = torch.stack([signals[:, :n_cut].flip(1), signals[:, -n_cut:]])
        taps = torch.stack([kernels[:, -n_cut:].flip(1), kernels[:, :n_cut]])
        # Each row of weights turns the samples at one end into one output of one kernel.
        weights = F.pad(taps, (n_cut - 1, 0)).unfold(2, n_cut, 1).flatten(1, 2)  # (2, kernels × outputs, samples)
        totals = weights * samples.sum(dim=1, keepdim=True)
        energies = weights @ (samples.mT @ samples) * weights
        by_kernel = (2, len(kernels), -1)
        return totals.reshape(by_kernel).sum(dim=(0, 2)), energies.reshape(by_kernel).sum(dim=(0, 2))

    def _update_running_moments(self, mean: Tensor, unbiased_variance: Tensor) -> None:
        norm: Any = self.temporal_norm
        norm.running_mean.add_(mean.detach() - norm.running_mean, alpha=norm.momentum)
        norm.running_var.add_(unbiased_variance.detach() - norm.running_var, alpha=norm.momentum)


class _BoundedLinear(nn.Linear):
    """A linear layer with a max-norm constraint on each output's weights."""

    def __init__(self, n_inputs: int, n_outputs: int, limit: float | None) -> None:
        super().__init__(n_inputs, n_outputs)
        self.limit = limit
        self.weight.data = bounded(self.weight.data, limit)

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(x, bounded(self.weight, self.limit), self.bias)


def bounded(rows: Tensor, limit: float | None) -> Tensor:
    """Scale down the rows whose norm exceeds ``limit``. Nothing is written, so networks can train in a stack."""
    if limit is None:
        return rows
    norms = rows.norm(dim=1, keepdim=True)
    return rows / (norms / limit).clamp_min(1)
