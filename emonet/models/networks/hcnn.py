"""The hierarchical convolutional network of Li, Zhang and He (2016)."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from emonet.features.maps import GRID, Positions, placement, spread
from emonet.models.base import Network, Weights, check_shape
from emonet.notes import note

# In a large study, small batches keep the weights far from any optimum. Large ones need weight decay.
_LARGE_STUDY = 10_000  # training windows
_STEPS_AN_EPOCH = 100
_LARGEST_BATCH = 500


class HCNN(Network):
    """Two stages of convolution, max-pooling and sigmoid on a 20×20 scalp map, then a linear layer.

    Takes features of shape (windows, channels, bands). Each band is one input plane. The sigmoids are shifted
    to rest at zero: biases could do the same, so the network is the paper's, but it learns in far fewer steps.

    Args:
        channels: Electrode names.
        n_classes: Number of classes.
        n_bands: Number of bands.
        positions: Head coordinates in metres, for electrodes that have no 10-05 name.
        lr: Learning rate.
        batch_size: Windows in a step. "auto" is 50 or, from 10,000 training windows on, a hundredth of them up to 500.
        weight_decay: "auto" is 0 or, with those larger batches, 0.1.
        n_training_windows: What "auto" goes by. A run supplies it.
        training: The other settings of ``Network``.

    Examples:
        The second class has larger features on the first channel. Train on 150 simulated windows, and test on 50:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import HCNN
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(200) % 2
        >>> x = torch.randn(200, 4, 5)  # windows, channels, bands
        >>> x[y == 1, 0] += 3
        >>> network = HCNN(["F3", "F4", "O1", "O2"], n_classes=2, n_bands=5)
        >>> model = emonet.fit(network, x[:150], y[:150], max_epochs=20)
        >>> bool((model(x[150:]).argmax(dim=1) == y[150:]).float().mean() > 0.9)
        True
    """

    placement: Tensor
    #: Whether ``stacked_logits`` may use the CPU's kernel. A stack says so once it trains, since Numba loads slowly.
    use_kernel = False

    def __init__(
        self,
        channels: Sequence[str],
        n_classes: int,
        n_bands: int = 1,
        positions: Positions | None = None,
        lr: float = 0.02,
        input_noise: float = 1.0,
        temperature_scaling: bool = True,
        batch_size: int | str = "auto",
        weight_decay: float | str = "auto",
        n_training_windows: int = 0,
        **training: Any,
    ) -> None:
        is_large = n_training_windows >= _LARGE_STUDY
        if batch_size == "auto":
            batch_size = min(n_training_windows // _STEPS_AN_EPOCH, _LARGEST_BATCH) if is_large else 50
        if weight_decay == "auto":
            weight_decay = 0.1 if is_large else 0.0
        training |= {"batch_size": batch_size, "weight_decay": weight_decay}
        super().__init__(lr=lr, input_noise=input_noise, temperature_scaling=temperature_scaling, **training)
        self.register_buffer("placement", placement(channels, positions))
        self.conv1 = nn.Conv2d(n_bands, 6, 5)
        self.conv2 = nn.Conv2d(6, 16, 3)
        self.head = nn.Linear(144, n_classes)
        for conv in (self.conv1, self.conv2):
            nn.init.xavier_uniform_(conv.weight)

    def check(self, x: Tensor) -> None:
        check_shape(self, x, "de", channels=self.placement.shape[1], bands=self.conv1.in_channels)

    def logits(self, x: Tensor) -> Tensor:
        maps = spread(x, self.placement)
        for conv in (self.conv1, self.conv2):
            maps = F.max_pool2d(conv(maps), 2).sigmoid() - 0.5
        return self.head(maps.flatten(1))

    def stacked_logits(self, weights: Weights, x: Tensor) -> Tensor:
        """The same function as ``logits``, as three batched matrix products with the windows on the last axis."""
        if self.use_kernel and _suits_kernel(weights, x):
            kernel = _kernel()
            if not isinstance(kernel, str):
                return kernel(weights, x)
            note(f"HCNN trains more slowly, since Numba cannot be loaded ({kernel}).")
            self.use_kernel = False  # so that the note does not come at every step
        members, batch, _, bands = x.shape
        grid = weights["placement"] @ x.permute(0, 2, 3, 1).flatten(2)
        grid = grid.view(members, GRID, GRID, bands, batch).permute(0, 3, 1, 2, 4)
        padded = F.pad(grid, (0, 0, 0, 1, 0, 1))  # (members, bands, 10, 10, batch)

        # The first stage: 6 filters at the 4 corners of each of 8×8 pooling squares. Its sigmoid is in _Convolve.
        corners = _corner_kernels(weights["conv1.weight"]) @ _patches(padded)
        hidden = _Max.apply(corners.view(members, 4, 6, -1), (1,)) + weights["conv1.bias"][:, None, :, None]

        # The second stage: 16 filters at 6×6 places, pooled to 3×3.
        kernels = weights["conv2.weight"].flatten(2)
        convolved = _Convolve.apply(hidden.view(members, 6, 8, 8, batch), kernels)
        pooled = _Max.apply(convolved.view(-1, 2, 3, 2, batch), (1, 3)).view(members, 16, -1)
        bias = weights["conv2.bias"] - 0.5 * kernels.sum(dim=2)  # cheaper than centring every activation

        features = (pooled + bias[..., None]).view(members, 144, batch).sigmoid() - 0.5
        return torch.baddbmm(weights["head.bias"][..., None], weights["head.weight"], features).mT


def _suits_kernel(weights: Weights, x: Tensor) -> bool:
    """Whether this is plain float32 on the CPU, with no gradient for ``x``."""
    if not x.is_cpu or x.requires_grad:
        return False
    if x.dtype != torch.float32 or weights["conv1.weight"].dtype != torch.float32:
        return False
    return not torch.is_autocast_enabled("cpu") and not torch.compiler.is_compiling()


@cache
def _kernel() -> Callable[[Weights, Tensor], Tensor] | str:
    """Import the CPU's kernel, or give the reason why that fails."""
    try:
        from emonet.models.networks.hcnn_kernel import stacked_logits
    except (ImportError, OSError) as error:
        return str(error)
    return stacked_logits


def _corner_kernels(kernel: Tensor) -> Tensor:
    """Split 5×5 kernels (members, 6, bands, 5, 5) into (members, 4 × 6, bands × 9).

    Three of four pixels of a map are always zero. At each corner of a pooling square, only every other tap
    meets an electrode, and those taps form a 3×3 kernel on the compact grid.
    """
    taps = F.pad(kernel, (0, 1, 0, 1)).reshape(*kernel.shape[:3], 3, 2, 3, 2)
    return taps.permute(0, 4, 6, 1, 2, 3, 5).reshape(len(kernel), 24, -1)


def _patches(maps: Tensor) -> Tensor:
    """Unfold (members, planes, n, n, batch) to (members, planes × 9, (n - 2)² × batch)."""
    squares = maps.unfold(2, 3, 1).unfold(3, 3, 1).permute(0, 1, 5, 6, 2, 3, 4)
    copy = squares.clone(memory_format=torch.contiguous_format)  # never a view: the backward pass overwrites it
    return copy.view(len(maps), maps.shape[1] * 9, -1)


class _Convolve(torch.autograd.Function):
    """``kernels @ _patches(maps.sigmoid())``. The patches are a step's largest tensor, so their gradient reuses it."""

    @staticmethod
    def forward(ctx: Any, maps: Tensor, kernels: Tensor) -> Tensor:
        active = maps.sigmoid()
        patches = _patches(active)
        ctx.save_for_backward(active, patches, kernels)
        return kernels @ patches

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        active, patches, kernels = ctx.saved_tensors
        members, planes, n, _, batch = active.shape
        grad = grad.to(patches.dtype)
        grad_kernels = grad @ patches.mT
        grad_patches = torch.bmm(kernels.mT.to(grad.dtype), grad, out=patches).view(members * planes, 9, n - 2, -1)
        # Fold the patches back: each of the nine taps adds to the map at its own offset.
        grad_active = grad.new_zeros(members * planes, n, n * batch)
        for tap in range(9):
            row, column = divmod(tap, 3)
            rows = slice(row, row + n - 2)
            columns = slice(column * batch, (column + n - 2) * batch)
            grad_active[:, rows, columns].add_(grad_patches[:, tap])
        return torch.ops.aten.sigmoid_backward(grad_active.view(active.shape), active), grad_kernels


class _Max(torch.autograd.Function):
    """``amax`` that keeps its axes. The gradient's mask is in floats, which vectorise where booleans do not."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, axes: tuple[int, ...]) -> Tensor:
        top = values
        for axis in axes:
            top = top.amax(dim=axis, keepdim=True)
        ctx.axes = axes
        ctx.save_for_backward(values, top)
        return top

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        values, top = ctx.saved_tensors
        winners = torch.eq(values, top, out=torch.empty_like(values))
        n_winners = winners
        for axis in ctx.axes:
            n_winners = n_winners.sum(dim=axis, keepdim=True)
        return winners.mul_(grad / n_winners), None
