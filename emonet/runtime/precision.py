"""Keep linear algebra in full precision, whatever autocast or TF32 the caller has switched on."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor


def full_precision(x: Tensor) -> AbstractContextManager[Any]:
    """Opt out of mixed precision and of TF32 on the device of ``x``."""
    without_autocast = torch.autocast("cuda" if x.is_cuda else "cpu", enabled=False)
    if exporting():  # a graph holds no global switch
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

    The older API keeps flags of its own, and reading one raises while it contradicts ``fp32_precision``. torch's
    compiler and ``cudnn.flags`` do read them, so on a GPU they are switched as well.
    """
    backends: Any = torch.backends
    if device.type != "cuda":
        for switch in (backends.mkldnn.matmul, backends.mkldnn.conv):
            if switch.fp32_precision not in ("ieee", "none"):
                undo.callback(_restore, switch, switch.fp32_precision)
                switch.fp32_precision = "ieee"
        return

    switches = [backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv, backends.cudnn.rnn]
    _restore_later(switches, undo)
    for switch in switches:
        switch.fp32_precision = "ieee"
    undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")
    if _older_cudnn_flag_is_on():
        undo.callback(setattr, backends.cudnn, "allow_tf32", True)
        backends.cudnn.allow_tf32 = False
        backends.cudnn.conv.fp32_precision = "ieee"  # that left them to follow the more general switches
        backends.cudnn.rnn.fp32_precision = "ieee"


def _older_cudnn_flag_is_on() -> bool:
    """Read ``cudnn.allow_tf32`` while cuDNN's ``fp32_precision`` is "ieee". If it is on, that raises."""
    try:
        return torch.backends.cudnn.allow_tf32
    except RuntimeError:
        return True


@contextmanager
def readable_matmul_precision() -> Iterator[None]:
    """Let ``torch.get_float32_matmul_precision`` answer, even if the user has set ``fp32_precision``.

    Lightning calls it before a fit on a GPU, and it raises unless both APIs agree. The kernels stay as they are set.
    """
    with ExitStack() as undo:
        try:
            torch.get_float32_matmul_precision()
        except RuntimeError:
            _match_older_matmul_flag(undo)
        yield


def _match_older_matmul_flag(undo: ExitStack) -> None:
    backends: Any = torch.backends
    on_gpu = backends.cuda.matmul.fp32_precision
    on_cpu = backends.mkldnn.matmul.fp32_precision
    _restore_later([backends.cuda.matmul, backends.mkldnn.matmul], undo)
    backends.cuda.matmul.fp32_precision = "ieee"  # only now can the older flag be read
    backends.mkldnn.matmul.fp32_precision = "ieee"
    undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("medium" if on_cpu == "bf16" else "high")
    _restore(backends.cuda.matmul, on_gpu)
    _restore(backends.mkldnn.matmul, on_cpu)


def _set_older_switches(undo: ExitStack) -> None:
    cudnn = torch.backends.cudnn
    undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    undo.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
    torch.set_float32_matmul_precision("highest")
    cudnn.allow_tf32 = False


def _restore_later(switches: list[Any], undo: ExitStack) -> None:
    for switch in switches:
        undo.callback(_restore, switch, switch.fp32_precision)


def _restore(switch: Any, precision: str) -> None:
    """Put a switch back. One that only followed a more general switch goes on following it."""
    switch.fp32_precision = "none"
    if switch.fp32_precision != precision:
        switch.fp32_precision = precision


def exporting() -> bool:
    """Whether an ONNX graph is being traced. It can hold no loop over windows, no FFT and no eigenvalues."""
    return torch.compiler.is_compiling()
