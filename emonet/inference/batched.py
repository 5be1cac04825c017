"""Run a model over any number of windows, a batch at a time."""

from typing import Any

import torch
from torch import Tensor

from emonet.features.tensors import halving, pieces
from emonet.runtime.precision import without_tf32

_BATCH = 1 << 20  # numbers; the activations of a network on raw signal are a hundred times its input


@torch.no_grad()
def logits_of(model: Any, x: Tensor, device: torch.device) -> Tensor:
    """Run a model that is on ``device`` over any number of windows, and give the result on the CPU."""

    def on_device(batch: Tensor) -> Tensor:
        return model(batch.to(device)).cpu()

    batches = pieces(x, max(1, _BATCH // x.shape[1:].numel()))
    with without_tf32(device):  # or a GPU would predict unlike the CPU
        return torch.cat([halving(on_device, batch) for batch in batches])
