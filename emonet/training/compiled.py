"""``compile=true``: a network's forward and backward pass in training through ``torch.compile``."""

import logging
import re
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from emonet.models.base import Weights
from emonet.models.networks import keyed_random
from emonet.notes import note
from emonet.training.losses import Run
from emonet.training.setup import Setup

log = logging.getLogger(__name__)

BACKEND = "inductor"
_FAILED = ("compile", "failed")  # in a Setup's memo, so that the next fit does not try again
_MOST_GRAPHS = 256  # all of a sweep's architectures share the functions that are compiled here


def compiled(function: Callable[..., Any], setup: Setup) -> Callable[..., Any]:
    """Give ``function`` compiled, with CUDA graphs on a GPU. If that fails, it runs as it is, with a note."""
    from torch._dynamo import config as tracing  # slow to import
    from torch._functorch import config as autograd

    torch.compiler.assume_constant_result(keyed_random.table)
    graphs = {"mode": "reduce-overhead"} if setup.device.type == "cuda" else {}
    fast: Any = None

    def run(*arguments: Any) -> Any:
        nonlocal fast
        if _FAILED not in setup.memo:
            try:
                # As one graph, whose backward pass is built at once, it fails before it has changed anything.
                fast = fast or torch.compile(function, fullgraph=True, dynamic=False, backend=BACKEND, **graphs)  # type: ignore[call-overload]
                with ExitStack() as settings:
                    settings.enter_context(tracing.patch(cache_size_limit=_MOST_GRAPHS))
                    if hasattr(autograd, "force_non_lazy_backward_lowering"):
                        settings.enter_context(autograd.patch(force_non_lazy_backward_lowering=True))
                    if graphs:
                        torch.compiler.cudagraph_mark_step_begin()
                    return fast(*arguments)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:
                log.debug("torch.compile failed", exc_info=True)
                setup.memo[_FAILED] = True
                cause = " ".join(re.split(r"\n\n|Hint:", str(error))[0].split()) or type(error).__name__
                note(f"compile=true failed, so networks train without it: {cause[:300]}")
        return function(*arguments)

    return run


def compiled_stack(run: Run, size: int, setup: Setup) -> Run:
    """Compile ``run`` once, for ``size`` members. Copies of the last one stand in for those that sit a step out."""

    def pure(weights: Weights, x: Tensor) -> tuple[Any, dict[str, Tensor]]:
        # A CUDA graph may not write to its inputs, as batch normalisation would.
        fixed = {name: value.clone() for name, value in weights.items() if not value.requires_grad}
        return run({**weights, **fixed}, x), fixed

    fast = compiled(pure, setup)

    def padded(weights: Weights, x: Tensor) -> tuple[Tensor, Tensor | None]:
        if _FAILED in setup.memo:
            return run(weights, x)
        n, index = len(x), torch.arange(size, device=x.device).clamp_max(len(x) - 1)
        full = {name: value.index_select(0, index) for name, value in weights.items()}
        (logits, features), fixed = fast(full, x.index_select(0, index))
        for name in fixed.keys() - {"keys"}:
            weights[name].copy_(fixed[name][:n].detach())
        return logits[:n], None if features is None else features[:n]

    return padded
