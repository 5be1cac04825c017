"""Say what makes a network train differently when DDP splits its batches."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from emonet.errors import InputError, listing
from emonet.models.base import Network
from emonet.models.keyed_random import KeyedRandom, draw_keys
from emonet.models.split_batch import Part, working_on
from emonet.notes import note
from emonet.runtime.seeding import seeded
from emonet.training.optimization import Optimization
from emonet.training.probing import class_name, differ, probe_of
from emonet.training.single import lightning_module, overrides
from emonet.training.strategies import is_users


def check_ddp(network: Network, example: Tensor, optimization: Optimization, n_ranks: int) -> None:
    """Note why ``n_ranks`` will not give the result of one device. ``example`` is a batch of standardised features."""
    if network.batch_size < n_ranks:
        raise InputError(
            f"DDP cannot split a batch of {network.batch_size} among {n_ranks} devices. Raise model.batch_size."
        )
    causes = []
    if optimization.align != "none":
        causes.append("align")
    if optimization.augment and optimization.augment.mixup:
        causes.append("augment.mixup")
    module = lightning_module(network)
    if module is not None and overrides(module, "training_step"):
        causes.append(f"the training_step of {class_name(network)}")
    elif is_users(network) and _depends_on_split(network, example):
        causes.append(f"the random draws or batch statistics of {class_name(network)}")
    if causes:
        note(
            f"Under DDP the result differs from that of one device, because of {listing(causes)}: each device has "
            "only its part of a batch. trainer.devices=2 without trainer=ddp spreads the folds, and changes nothing."
        )


def _depends_on_split(network: Network, example: Tensor) -> bool:
    """Whether, in training, the second of two ranks gets other logits than its windows get in the whole batch."""
    probe = probe_of(network)
    keys = torch.from_numpy(draw_keys(0, 1))[0]

    def logits(x: Tensor, part: Part | None) -> Tensor:
        with seeded(0), torch.no_grad(), working_on(part), _WithoutBatchNorm(), KeyedRandom(keys):
            return probe.logits(x.clone())

    part = Part(rank=1, n_ranks=2, batch_size=len(example))
    return differ(logits(example[part.examples], part), logits(example, None)[part.examples])


class _WithoutBatchNorm(TorchFunctionMode):
    """Skips batch normalisation, which the ranks share in training, but which one process cannot try."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is F.batch_norm:
            return args[0] if args else kwargs["input"]
        return func(*args, **kwargs)
