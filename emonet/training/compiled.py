"""``compile=true``: a network's forward and backward pass in training through ``torch.compile``."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from emonet.models.base import Weights
from emonet.notes import note
from emonet.training.losses import Forward
from emonet.training.setup import Setup

log = logging.getLogger(__name__)

BACKEND = "inductor"
_FAILED = ("compile", "failed")  # in a Setup's memo, so that the next fit does not try again
_MOST_GRAPHS = 256  # all of a sweep's architectures share the functions that are compiled here


def compiled(function: Callable[..., Any], setup: Setup) -> Callable[..., Any]:
    """Return ``function`` compiled, with CUDA graphs on a GPU. If that fails, it runs as it is, with a note."""
    on_gpu = setup.device.type == "cuda"
    # As one graph, whose backward pass is built at once, it fails before it has changed anything.
    options: dict[str, Any] = {"fullgraph": True, "dynamic": False, "backend": BACKEND}
    if on_gpu:
        options["mode"] = "reduce-overhead"
    compiled_function: Any = None
    is_first_step = True

    def run(*arguments: Any) -> Any:
        nonlocal compiled_function, is_first_step
        # The first step makes the tables of ``KeyedRandom``, which the graph then only reads.
        if is_first_step or _FAILED in setup.memo:
            is_first_step = False
            return function(*arguments)
        try:
            if compiled_function is None:
                compiled_function = torch.compile(function, **options)
            with _compiler_settings():
                if on_gpu:
                    torch.compiler.cudagraph_mark_step_begin()
                return compiled_function(*arguments)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            log.debug("torch.compile failed", exc_info=True)
            setup.memo[_FAILED] = True
            note(f"compile=true failed, so networks train without it: {_cause(error)}")
        return function(*arguments)

    return run


@contextmanager
def _compiler_settings() -> Iterator[None]:
    """Allow many graphs, and compile the backward pass together with the forward pass."""
    from torch._dynamo import config as tracing  # slow to import
    from torch._functorch import config as autograd

    with ExitStack() as settings:
        settings.enter_context(tracing.patch(cache_size_limit=_MOST_GRAPHS))
        if hasattr(autograd, "force_non_lazy_backward_lowering"):
            settings.enter_context(autograd.patch(force_non_lazy_backward_lowering=True))
        yield


def _cause(error: Exception) -> str:
    """Return the first paragraph of the compiler's message, on one line."""
    paragraph = re.split(r"\n\n|Hint:", str(error))[0]
    line = " ".join(paragraph.split())
    return line[:300] or type(error).__name__


def compiled_stack(forward: Forward, size: int, setup: Setup) -> Forward:
    """Compile a stack's forward pass once, for ``size`` members.

    A step with fewer members is padded with copies of its last one, so that it needs no graph of its own.
    """

    def without_side_effects(weights: Weights, x: Tensor) -> tuple[Any, dict[str, Tensor]]:
        # A CUDA graph may not write to its inputs, as batch normalisation would.
        buffers = {name: value.clone() for name, value in weights.items() if not value.requires_grad}
        return forward({**weights, **buffers}, x), buffers

    compiled_forward = compiled(without_side_effects, setup)

    def padded(weights: Weights, x: Tensor) -> tuple[Tensor, Tensor | None]:
        if _FAILED in setup.memo:
            return forward(weights, x)
        n_active = len(x)
        index = torch.arange(size, device=x.device).clamp_max(n_active - 1)
        padded_weights = {name: value.index_select(0, index) for name, value in weights.items()}
        (logits, features), buffers = compiled_forward(padded_weights, x.index_select(0, index))
        for name in buffers.keys() - {"keys"}:
            is_shared = weights[name].stride(0) == 0  # frozen weights, held once for all members
            if not is_shared:
                weights[name].copy_(buffers[name][:n_active].detach())
        if features is None:
            return logits[:n_active], None
        return logits[:n_active], features[:n_active]

    return padded
