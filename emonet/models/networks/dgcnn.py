"""The dynamical graph convolutional network of Song et al. (2018)."""

from typing import Any

import torch
from torch import Tensor, nn

from emonet.errors import check_count, check_number
from emonet.models.base import Network, check_shape


class DGCNN(Network):
    """Chebyshev filters on a learned graph of the channels, a 1×1 convolution with ReLU, and a linear layer.

    Takes features of shape (windows, channels, bands). The graph starts at random, so it needs no positions.

    Args:
        n_channels: Number of channels.
        n_classes: Number of classes.
        n_bands: Number of bands.
        order: Chebyshev polynomials, the paper's K. With one, no channel sees another.
        n_filters: Features of each channel after the convolution.
        dropout: Share of those that is dropped.
        training: The settings of ``Network``.

    Examples:
        The second class has larger features on the first channel. Train on 150 simulated windows, and test on 50:

        >>> import emonet
        >>> import torch
        >>> from emonet.models import DGCNN
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(200) % 2
        >>> x = torch.randn(200, 4, 5)  # windows, channels, bands
        >>> x[y == 1, 0] += 3
        >>> network = DGCNN(n_channels=4, n_classes=2, n_bands=5)
        >>> model = emonet.fit(network, x[:150], y[:150], max_epochs=20)
        >>> bool((model(x[150:]).argmax(dim=1) == y[150:]).float().mean() > 0.9)
        True
    """

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        n_bands: int = 1,
        order: int = 2,
        n_filters: int = 32,
        dropout: float = 0.5,
        weight_decay: float = 0.001,
        temperature_scaling: bool = True,
        **training: Any,
    ) -> None:
        super().__init__(weight_decay=weight_decay, temperature_scaling=temperature_scaling, **training)
        check_count("model.order", order)
        check_count("model.n_filters", n_filters)
        check_number("model.dropout", dropout, least=0, most=0.99)
        self.n_channels = n_channels
        self.n_bands = n_bands
        self.order = order
        self.edges = nn.Parameter(torch.rand(n_channels, n_channels))
        self.mix = nn.Linear(order * n_bands, n_filters)
        self.dropout = nn.Dropout(dropout)
        self.head = nn.Linear(n_channels * n_filters, n_classes)

    @property
    def adjacency(self) -> Tensor:
        """The graph, shape (channels, channels): symmetric, and nowhere negative."""
        return ((self.edges + self.edges.T) / 2).relu()

    def check(self, x: Tensor) -> None:
        check_shape(self, x, "de", channels=self.n_channels, bands=self.n_bands)

    def logits(self, x: Tensor) -> Tensor:
        adjacency = self.adjacency
        scale = (adjacency.sum(dim=1) + 1e-6).rsqrt()
        # The normalised Laplacian's eigenvalues lie between 0 and 2. Less the identity, they suit the polynomials.
        laplacian = -scale[:, None] * adjacency * scale
        # Chebyshev's recurrence, applied to x: T₀ = I, T₁ = L and Tₖ = 2 L Tₖ₋₁ - Tₖ₋₂.
        terms = [x]
        if self.order > 1:
            terms.append(laplacian @ x)
        while len(terms) < self.order:
            terms.append(2 * laplacian @ terms[-1] - terms[-2])
        features = self.mix(torch.cat(terms, dim=-1)).relu()
        return self.head(self.dropout(features.flatten(1)))
