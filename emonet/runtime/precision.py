"""Keep linear algebra in full precision, whatever autocast or TF32 the caller has switched on."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Opt out of mixed precision and of TF32 on the device of ``x``."""
    unmixed = torch.autocast("cuda" if x.is_cuda else "cpu", enabled=False)
    return unmixed if exporting() else _both(unmixed, without_tf32(x.device))  # a graph holds no global switch


@contextmanager
def _both(outer: AbstractContextManager[Any], inner: AbstractContextManager[Any]) -> Iterator[None]:
    with outer, inner:
        yield


@contextmanager
def without_tf32(device: torch.device) -> Iterator[None]:
    """Keep every bit of float32 in products and convolutions, then put the user's settings back.

    cuDNN rounds to ten bits by default. ``set_float32_matmul_precision`` makes products do so, on some CPUs too.
    """
    backends: Any = torch.backends
    with ExitStack() as undo:
        # The kernels obey these switches, whichever API set them. The older ones raise once a user has set these.
        if hasattr(backends, "fp32_precision"):
            switches = [backends.mkldnn.matmul, backends.mkldnn.conv]
            if device.type == "cuda":  # the general one first: a default that is overwritten cannot be put back
                switches = [backends.cudnn, backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn]
            for switch in switches:
                if switch is backends.cudnn or switch.fp32_precision not in ("ieee", "none"):
                    undo.callback(_restore, switch, switch.fp32_precision)
                    switch.fp32_precision = "ieee"
        else:
            undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            undo.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
            torch.set_float32_matmul_precision("highest")
            backends.cudnn.allow_tf32 = False
        yield


def _restore(switch: Any, precision: str) -> None:
    """A switch that only followed a more general one must go on following it."""
    switch.fp32_precision = "none"
    if switch.fp32_precision != precision:
        switch.fp32_precision = precision


def exporting() -> bool:
    """Whether an ONNX graph is being traced. It can hold no loop over windows, no FFT and no eigenvalues."""
    return torch.compiler.is_compiling()
