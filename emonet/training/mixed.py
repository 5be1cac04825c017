"""Mixed precision in a stack. Under ``torch.vmap``, autocast misses some layers, which then get two dtypes at once."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

_IN_LOW_PRECISION = (F.conv1d, F.conv2d, F.conv3d, F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d)
_IN_FLOAT32 = (F.batch_norm, F.instance_norm, F.prelu)  # their weights and statistics are float32


def autocast_under_vmap(device: torch.device) -> AbstractContextManager[Any]:
    """Give a context that makes the casts which autocast misses. Without autocast, it does nothing."""
    if device.type not in ("cpu", "cuda") or not torch.is_autocast_enabled(device.type):
        return nullcontext()
    return _Casts(device.type)


class _Casts(TorchFunctionMode):
    def __init__(self, device_type: str) -> None:
        super().__init__()
        self._device_type = device_type

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        low_precision = torch.get_autocast_dtype(self._device_type)
        if func in _IN_LOW_PRECISION and torch.is_autocast_enabled(self._device_type):  # a network may opt out
            old, new = torch.float32, low_precision
        elif func in _IN_FLOAT32:
            old, new = low_precision, torch.float32
        else:
            return func(*args, **kwargs)

        def cast(value: Any) -> Any:
            if isinstance(value, Tensor) and value.dtype == old:
                return value.to(new)
            return value

        return func(*[cast(value) for value in args], **{name: cast(value) for name, value in kwargs.items()})
