"""The stacked autoencoder that Li, Zhang and He (2016) compare with HCNN."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from emonet.errors import as_list, check_count
from emonet.models.base import Network, Weights, check_shape


class SAE(Network):
    """Sigmoid layers, each first trained alone to reconstruct its input, then fine-tuned together on labels.

    Takes features of shape (windows, channels, bands). The paper feeds the 400 pixels of a scalp map. Empty
    pixels are always zero and add nothing to any unit, so this network keeps the weights of electrodes only.

    Args:
        n_channels: Number of channels.
        n_classes: Number of classes.
        n_bands: Number of bands.
        hidden: Units in each hidden layer.
        pretrain_epochs: Epochs of reconstruction for each hidden layer.
        training: The settings of ``Network``.

    Examples:
        The second class has larger features on the first channel. Train on 150 simulated windows, and test on 50:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import SAE
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(200) % 2
        >>> x = torch.randn(200, 4, 5)  # windows, channels, bands
        >>> x[y == 1, 0] += 3
        >>> network = SAE(n_channels=4, n_classes=2, n_bands=5)
        >>> model = emonet.fit(network, x[:150], y[:150], max_epochs=20)
        >>> bool((model(x[150:]).argmax(dim=1) == y[150:]).float().mean() > 0.9)
        True
    """

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        n_bands: int = 1,
        hidden: Sequence[int] = (200, 100),
        pretrain_epochs: int = 5,
        temperature_scaling: bool = True,
        **training: Any,
    ) -> None:
        super().__init__(temperature_scaling=temperature_scaling, **training)
        sizes = [n_channels * n_bands, *as_list(hidden)]
        for size in sizes[1:]:
            check_count("model.hidden", size)
        check_count("model.pretrain_epochs", pretrain_epochs, least=0)
        self.n_channels = n_channels
        self.n_bands = n_bands
        self.pretraining = (pretrain_epochs,) * (len(sizes) - 1)
        self.encoders = nn.ModuleList(nn.Linear(n_in, n_out) for n_in, n_out in pairwise(sizes))
        # Decoders reuse their encoder's matrix, transposed, so they need only a bias of their own.
        self.decoder_biases = nn.ParameterList(torch.zeros(size) for size in sizes[:-1])
        self.head = nn.Linear(sizes[-1], n_classes)

    def check(self, x: Tensor) -> None:
        check_shape(self, x, "de", channels=self.n_channels, bands=self.n_bands)

    def logits(self, x: Tensor) -> Tensor:
        hidden = x.flatten(1)
        for encoder in self.encoders:
            hidden = encoder(hidden).sigmoid()
        return self.head(hidden)

    def stacked_logits(self, weights: Weights, x: Tensor) -> Tensor:
        hidden = _encode(weights, x, len(self.encoders))
        return _linear(weights, "head", hidden).mT

    def pretraining_loss(self, weights: Weights, x: Tensor, stage: int) -> Tensor:
        """Give each member's squared error in reconstructing the input of hidden layer ``stage``."""
        target = _encode(weights, x, stage).detach()
        code = _linear(weights, f"encoders.{stage}", target).sigmoid()
        decoder_bias = weights[f"decoder_biases.{stage}"][..., None]
        decoder_matrix = weights[f"encoders.{stage}.weight"].mT
        reconstruction = torch.baddbmm(decoder_bias, decoder_matrix, code)
        # The first layer's input is unbounded; later layers reconstruct sigmoid activations.
        if stage > 0:
            reconstruction = reconstruction.sigmoid()
        return (reconstruction - target).square().mean(dim=(1, 2))


def _linear(weights: Weights, layer: str, x: Tensor) -> Tensor:
    """Apply each member's layer to (members, features, windows)."""
    return torch.baddbmm(weights[f"{layer}.bias"][..., None], weights[f"{layer}.weight"], x)


def _encode(weights: Weights, x: Tensor, depth: int) -> Tensor:
    """Pass (members, windows, ...) through the first ``depth`` layers: shape (members, units, windows)."""
    hidden = x.flatten(2).mT
    for layer in range(depth):
        hidden = _linear(weights, f"encoders.{layer}", hidden).sigmoid()
    return hidden
