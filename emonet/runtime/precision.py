"""Keep linear algebra in full precision, whatever autocast or TF32 the caller has switched on."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Opt out of mixed precision and of TF32 on the device of ``x``."""
    without_autocast = torch.autocast("cuda" if x.is_cuda else "cpu", enabled=False)
    if torch.compiler.is_compiling():  # a graph holds no global switch
        return without_autocast
    return _both(without_autocast, without_tf32(x.device))


@contextmanager
def _both(outer: AbstractContextManager[Any], inner: AbstractContextManager[Any]) -> Iterator[None]:
    with outer, inner:
        yield


@contextmanager
def without_tf32(device: torch.device) -> Iterator[None]:
    """Keep every bit of float32 in products and convolutions, then put the user's settings back.

    cuDNN rounds to ten bits by default. ``set_float32_matmul_precision`` makes products do so, on some CPUs too.
    """
    with ExitStack() as undo:
        if hasattr(torch.backends, "fp32_precision"):
            _set_precision_switches(device, undo)
        else:
            _set_older_switches(undo)
        yield


def _set_precision_switches(device: torch.device, undo: ExitStack) -> None:
    """Set ``fp32_precision``, which the kernels obey whichever API the user called.

    The older API is no choice here: it raises once a user has set these switches.
    """
    backends: Any = torch.backends
    if device.type == "cuda":  # the general one first: a default that is overwritten cannot be put back
        switches = [backends.cudnn, backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
    else:
        switches = [backends.mkldnn.matmul, backends.mkldnn.conv]
    for switch in switches:
        if switch is backends.cudnn or switch.fp32_precision not in ("ieee", "none"):
            undo.callback(_restore, switch, switch.fp32_precision)
            switch.fp32_precision = "ieee"


def _set_older_switches(undo: ExitStack) -> None:
    cudnn = torch.backends.cudnn
    undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    undo.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
    torch.set_float32_matmul_precision("highest")
    cudnn.allow_tf32 = False


def _restore(switch: Any, precision: str) -> None:
    """Put a switch back. One that only followed a more general switch goes on following it."""
    switch.fp32_precision = "none"
    if switch.fp32_precision != precision:
        switch.fp32_precision = precision


def exporting() -> bool:
    """Whether an ONNX graph is being traced. It can hold no loop over windows, no FFT and no eigenvalues."""
    # torch.export counts as compiling too. Unlike torch.compile, it traces without Dynamo.
    return torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling()
