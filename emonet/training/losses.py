"""The losses of one batch, the same for a stack and for a network alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

import torch
from torch import Tensor, nn

from emonet.models.base import Network, Weights
from emonet.models.networks.recurrent import Recurrent, linear
from emonet.models.split_batch import working_on
from emonet.training.align import Alignment
from emonet.training.batches import Batch, Batches
from emonet.training.mixed import autocast_under_vmap

# From the members' weights and standardised features to their logits and, for alignment, their learned features.
Forward = Callable[[Weights, Tensor], tuple[Tensor, Tensor | None]]


def stacked_forward(network: Network, weights: Weights, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """Run the members of a stack, which have the architecture of ``network``. See ``Forward``."""
    with autocast_under_vmap(x.device):
        return _logits_and_features(network, weights, x)


def _logits_and_features(network: Network, weights: Weights, x: Tensor) -> tuple[Tensor, Tensor | None]:
    alignment = getattr(network, "alignment", None)
    if alignment is None:
        return network.stacked_logits(weights, x), None
    if isinstance(network, Recurrent):
        features, _ = network.stacked_features(weights, x)
        return linear(weights, "head", features).flatten(1, 2), features

    def member_forward(member_weights: Weights, member_x: Tensor) -> tuple[Tensor, Tensor]:
        return alignment.logits_and_features(network, lambda: network.member_logits(member_weights, member_x))

    return torch.vmap(member_forward)(weights, x)


def training_losses(
    network: Network,
    forward: Forward,
    weights: Weights,
    batch: Batch,
    data: tuple[Tensor, Tensor, Tensor],
    batches: Batches,
    epoch: int,
) -> tuple[Tensor, Tensor]:
    """Compute the losses of one step. ``data`` is what ``batches.read`` returned for ``batch``.

    Returns:
        Each member's loss on its labels, shape (members,), to log; and the objective to minimise, which is the sum
        of those losses and of any alignment penalties.
    """
    x, y, weight = data
    with working_on(batch.part):
        logits, features = forward({**weights, "keys": cast(Tensor, batch.keys)}, x)
    logits = logits.to(weight.dtype)  # under mixed precision, the loss and its targets keep all their digits
    losses = (network.errors(logits, y) * weight).mean(dim=1)
    penalised = losses
    if features is not None:
        alignment = cast(Alignment, network.alignment)
        progress = (epoch + 1) / batches.setup.options["max_epochs"]
        penalised = losses + alignment.penalty(weights, *batches.to_align(batch, features), progress)
    objective = penalised.sum()
    if batch.part:
        objective = objective * batch.part.loss_factor
    return losses.detach(), objective


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluate without gradients, then give each part its mode back: a user may have frozen some."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode
