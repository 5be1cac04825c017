"""What the rest of the pipeline needs from a kind of feature."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, Self

import pandas as pd
import torch
from torch import Tensor

from emonet.display import Chart
from emonet.features.bands import parse_bands
from emonet.features.preprocess import Preprocess


@dataclass
class Features(ABC):
    """Settings for features that depend on one window alone, so that nothing is fitted and nothing leaks.

    A subclass is a dataclass of plain values, which a checkpoint stores, and defines ``__call__``.

    Examples:
        The mean absolute difference of each channel, with its lag as a setting:

        >>> from dataclasses import dataclass
        >>> import torch
        >>> from emonet.features import Features
        >>> @dataclass
        ... class LineLength(Features):
        ...     lag: int = 1
        ...
        ...     def __call__(self, windows, sfreq):
        ...         return (windows[..., self.lag :] - windows[..., : -self.lag]).abs().mean(dim=-1)
        >>> LineLength(lag=2)(torch.arange(10.0).reshape(1, 1, 10), sfreq=200)
        tensor([[2.]])
    """

    bands: Any = field(default=None, kw_only=True)
    band_axis: ClassVar[int] = -1  # in the result, counted from the end
    separable: ClassVar[bool] = True  # that axis has one entry for each of ``bands``
    timed: ClassVar[bool] = False  # the last axis is time, so all windows must be equally long
    stationary: ClassVar[bool] = False  # and all times share one scaling
    exportable: ClassVar[bool] = False  # ONNX can compute them

    def __post_init__(self) -> None:
        optional = self.__dataclass_fields__["bands"].default is None
        if optional and not self.bands:
            self.bands = {}
        else:
            self.bands = parse_bands(self.bands)

    def origin(self) -> tuple[Any, dict[str, Any]]:
        """Give the class or function that makes these features, and its settings."""
        return type(self), asdict(self)

    def channel_axes(self, shape: Sequence[int], n_channels: int) -> tuple[int, ...]:
        """Find the axes of one window's features that run over the channels."""
        other_axes = set()
        if self.timed:
            other_axes.add(len(shape) - 1)
        if self.bands:
            other_axes.add(self.band_axis % len(shape))
        n_rows = n_channels + bool(self.companion)
        axes = [axis for axis, size in enumerate(shape) if size == n_rows and axis not in other_axes]
        # Without bands the axes have no known meaning, so a second one of that length may be a coincidence.
        return tuple(axes if self.bands else axes[:1])

    def for_signal(self, channels: Sequence[str], sfreq: float) -> Self:
        """Give these settings with whatever they need to know of the signal. A checkpoint stores the result."""
        return self

    def for_whole_trials(self) -> Self:
        """Give these settings for a study whose trials are one window each. It comes before ``for_signal``."""
        return self

    def preprocessing(self, settings: Preprocess, sfreq: float) -> Preprocess:
        """Add the steps that these features cannot do without."""
        return settings

    def lead(self, sfreq: float) -> int:
        """Give the samples before each window that are handed over with it."""
        return 0

    @property
    def shares_lead(self) -> bool:
        """Whether all windows of a trial get the ``lead`` of its first."""
        return False

    def margin(self, sfreq: float) -> int:
        """Give the further samples, at either end of each window and its ``lead``, that the features read."""
        return 0

    def hum(self) -> Sequence[float]:
        """Give the frequencies in Hz that must not be mirrored where the signal around a window ends."""
        return ()

    @property
    def companion(self) -> str | None:
        """Name a channel or annotation that is handed over unfiltered, as one more row after the channels."""
        return None

    def facts(self, sfreq: float) -> dict[str, Any]:
        """Give what a model's constructor may ask for by name."""
        return {}

    @abstractmethod
    def __call__(self, windows: Tensor, sfreq: float) -> Tensor:
        """Turn (windows, channels, times) in µV into (windows, ...)."""

    def in_trial(self, windows: Tensor, ahead: Tensor, sfreq: float) -> Tensor:
        """The same, given the margin and the lead ``ahead`` of their trial's first window, (1, channels, times)."""
        if self.shares_lead and ahead.shape[-1]:
            windows = torch.cat([ahead.expand(len(windows), -1, -1), windows[..., ahead.shape[-1] :]], dim=-1)
        return self(windows, sfreq)

    def centre(self, x: Tensor) -> Tensor:
        """Summarise one person's features (windows, ...) for ``recentre``."""
        return x.mean(dim=0)

    def average(self, centres: Tensor) -> Tensor:
        """Give the typical one of several people's centres."""
        return self.centre(centres)

    def recentre(self, x: Tensor, centre: Tensor) -> Tensor:
        """Express features relative to a person's centre, or under adapt=running to one centre for each window."""
        return x - centre

    def recentring(self, centre: Tensor) -> Callable[[Tensor], Tensor]:
        """Give ``recentre`` for one centre, with all that depends on the centre alone computed now."""
        return lambda x: self.recentre(x, centre)

    @property
    def subtracts_centre(self) -> bool:
        """Whether ``recentre`` is a subtraction. Standardising then divides by the standard deviation as well."""
        return type(self).recentre is Features.recentre

    def centre_terms(self, x: Tensor) -> Tensor:
        """Give a term for each window, such that ``centre_from_terms`` of their running mean is a running centre."""
        if type(self).centre is Features.centre:
            return x
        return torch.stack([self.centre(x[index : index + 1]) for index in range(len(x))])

    def centre_from_terms(self, means: Tensor) -> Tensor:
        """Turn means of ``centre_terms`` (windows, ...) into a centre for each window."""
        return means

    def charts(self, x: Any, table: pd.DataFrame, classes: list[str]) -> Iterable[Chart]:
        """Say what the report shows of a study's features. ``table`` has a row for each window."""
        return ()
