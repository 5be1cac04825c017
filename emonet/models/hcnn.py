"""The hierarchical convolutional network of Li, Zhang and He (2016)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from emonet.features.maps import GRID, Positions, placement, spread
from emonet.models.base import Network, Weights, check_shape

_SIGMOID_GAIN = 4.0  # undoes the sigmoid's slope of 1/4, so that signals neither fade nor grow with depth


class HCNN(Network):
    """Two stages of convolution, max-pooling and sigmoid on a 20×20 scalp map, then a linear layer.

    Takes features of shape (windows, channels, bands). Each band is one input plane.

    Args:
        channels: Electrode names.
        n_classes: Number of classes.
        n_bands: Number of bands.
        positions: Head coordinates in metres, for electrodes that have no 10-05 name.
        training: The settings of ``Network``.
    """

    placement: Tensor

    def __init__(
        self,
        channels: Sequence[str],
        n_classes: int,
        n_bands: int = 1,
        positions: Positions | None = None,
        **training: Any,
    ) -> None:
        super().__init__(**training)
        self.register_buffer("placement", placement(channels, positions))
        self.conv1 = nn.Conv2d(n_bands, 6, 5)
        self.conv2 = nn.Conv2d(6, 16, 3)
        self.head = nn.Linear(144, n_classes)
        with torch.no_grad():
            nn.init.xavier_uniform_(self.conv1.weight, _SIGMOID_GAIN)
            nn.init.xavier_uniform_(self.conv2.weight, _SIGMOID_GAIN)
            # Sigmoids rest at 1/2. These biases cancel that, so no unit starts saturated.
            for layer in (self.conv2, self.head):
                layer.get_parameter("bias").copy_(-0.5 * layer.weight.flatten(1).sum(dim=1))

    def logits(self, x: Tensor) -> Tensor:
        check_shape(self, x, self.placement.shape[1], self.conv1.in_channels)
        maps = spread(x, self.placement)
        for conv in (self.conv1, self.conv2):
            maps = F.max_pool2d(conv(maps), 2).sigmoid()
        return self.head(maps.flatten(1))

    def stacked_logits(self, weights: Weights, x: Tensor) -> Tensor:
        """The same function as ``logits``, as three batched matrix products with the windows on the last axis."""
        members, batch, _, bands = x.shape
        grid = weights["placement"] @ x.permute(0, 2, 3, 1).flatten(2)
        grid = F.pad(grid.view(members, GRID, GRID, bands, batch).permute(0, 3, 1, 2, 4), (0, 0, 0, 1, 0, 1))
        first = _corner_kernels(weights["conv1.weight"]) @ _patches(grid)
        hidden = _MaxOfFour.apply(first.view(members, 4, 6, -1)) + weights["conv1.bias"][..., None]

        second = weights["conv2.weight"].flatten(2) @ _Patches.apply(
            hidden.sigmoid().view(members, 6, 8, 8, batch)
        )
        corners = second.view(members, 16, 3, 2, 3, 2, batch).permute(0, 3, 5, 1, 2, 4, 6)
        hidden = _MaxOfFour.apply(corners.reshape(members, 4, 16, -1)) + weights["conv2.bias"][..., None]

        features = hidden.sigmoid().view(members, 144, batch)
        return torch.baddbmm(weights["head.bias"][..., None], weights["head.weight"], features).mT


def _corner_kernels(kernel: Tensor) -> Tensor:
    """Split 5×5 kernels (members, 6, bands, 5, 5) into (members, 4 × 6, bands × 9).

    Three of four pixels of a map are always zero. At each corner of a pooling square, only every other tap
    meets an electrode, and those taps form a 3×3 kernel on the compact grid.
    """
    taps = F.pad(kernel, (0, 1, 0, 1)).reshape(*kernel.shape[:3], 3, 2, 3, 2)
    return taps.permute(0, 4, 6, 1, 2, 3, 5).reshape(len(kernel), 24, -1)


def _patches(maps: Tensor) -> Tensor:
    """Unfold (members, planes, n, n, batch) to (members, planes × 9, (n - 2)² × batch)."""
    size = maps.shape[2] - 2
    shifts = [maps[:, :, i : i + size, j : j + size] for i in range(3) for j in range(3)]
    return torch.stack(shifts, dim=2).view(len(maps), maps.shape[1] * 9, -1)


class _Patches(torch.autograd.Function):
    """``_patches``, with a gradient that sums into one buffer where autograd would fill nine."""

    @staticmethod
    def forward(ctx: Any, maps: Tensor) -> Tensor:
        ctx.shape = maps.shape
        return _patches(maps)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        members, planes, n, _, batch = ctx.shape
        shifts = grad.reshape(members, planes, 3, 3, n - 2, n - 2, batch)
        total = grad.new_zeros(ctx.shape)
        for i in range(3):
            for j in range(3):
                total[:, :, i : i + n - 2, j : j + n - 2].add_(shifts[:, :, i, j])
        return total


class _MaxOfFour(torch.autograd.Function):
    """``amax`` over axis 1. Its gradient keeps the mask in floats, which vectorises where booleans do not."""

    @staticmethod
    def forward(ctx: Any, corners: Tensor) -> Tensor:
        top = corners.amax(dim=1)
        ctx.save_for_backward(corners, top)
        return top

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        corners, top = ctx.saved_tensors
        winners = torch.eq(corners, top[:, None], out=torch.empty_like(corners))
        return winners.mul_((grad / winners.sum(dim=1))[:, None])
