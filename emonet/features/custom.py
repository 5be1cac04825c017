"""Features that a user's function or class computes."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from emonet.errors import InputError
from emonet.features.base import Features
from emonet.notes import note
from emonet.own_code import name_of
from emonet.runtime.precision import exporting


def make_features(source: Any, settings: dict[str, Any]) -> Features:
    """Build a ``Features`` subclass, or wrap a function ``(windows, sfreq, **settings)``."""
    name = name_of(source)
    is_subclass = isinstance(source, type) and issubclass(source, Features)
    is_function = callable(source) and not isinstance(source, type)
    if not is_subclass and not is_function:
        raise InputError(
            f"Features are a function of (windows, sfreq) or a subclass of Features, and {name} is neither."
        )
    if is_subclass and "__init__" in vars(source) and "__dataclass_fields__" not in vars(source):
        raise InputError(f"A checkpoint stores the fields of {name}. Make it a @dataclass, in place of its __init__.")
    placeholders = () if is_subclass else (None, None)  # for a function's windows and sfreq
    try:
        inspect.signature(source).bind(*placeholders, **settings)
    except TypeError as error:
        raise InputError(
            f"The settings under features do not fit {name}{inspect.signature(source)}: {error}."
        ) from error
    if is_subclass:
        return source(**settings)
    return Function(source, settings)


@dataclass(repr=False)
class Function(Features):
    """``function(windows, sfreq, **settings)`` turns (windows, channels, times) in µV into (windows, ...)."""

    function: Callable[..., Any]
    settings: dict[str, Any] = field(default_factory=dict)
    separable = False
    exportable = True
    _independence_checked = False

    def __repr__(self) -> str:
        return f"{name_of(self.function)}({self.settings})"

    def origin(self) -> tuple[Any, dict[str, Any]]:
        return self.function, self.settings

    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        x = self._compute(windows, sfreq)
        if not self._independence_checked and not exporting() and len(x) > 1:
            self._independence_checked = True
            self._check_independence(windows, sfreq, x)
        return x

    def _check_independence(self, windows: Tensor, sfreq: float, x: Tensor) -> None:
        """Warn if the first window, computed alone, does not get the features that it has in the batch ``x``."""
        alone = self._compute(windows[:1], sfreq)
        scale = float(x.abs().nan_to_num().max())
        if not torch.allclose(alone, x[:1], rtol=1e-3, atol=1e-4 * scale, equal_nan=True):
            note(
                f"{name_of(self.function)} gives a window other features alone than among its neighbours. "
                "Predictions then depend on how a signal is cut up. Compute nothing across the first axis."
            )

    def _compute(self, windows: Tensor, sfreq: float) -> Tensor:
        """Call the function, check its result, and give that the dtype and the device of ``windows``."""
        # Windows that overlap share memory, which the function might write to.
        x = self.function(windows.clone(memory_format=torch.contiguous_format), sfreq, **self.settings)
        if isinstance(x, np.ndarray):
            x = torch.from_numpy(x.copy())
        if not isinstance(x, Tensor) or x.shape[:1] != windows.shape[:1] or x.is_complex():
            got = f"{x.dtype} of shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
            raise InputError(
                f"{name_of(self.function)} must give real numbers of shape ({len(windows)} windows, ...); got {got}."
            )
        if x.ndim == 1:
            x = x[:, None]
        return x.detach().to(windows)
