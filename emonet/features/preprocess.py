"""Resampling, band-pass, notch and reference, computed for any stretch of a recording on its own."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional as F

from emonet.data.channels.montage import standard_name
from emonet.errors import InputError, as_list, check_choice, check_number, listing
from emonet.features.cleaning import Cleaning
from emonet.features.filters import Resampler, convolve, design_causal_filter, design_filter
from emonet.features.tensors import like
from emonet.runtime.precision import full_precision


@dataclass
class Preprocess:
    """Settings, in Hz and µV; ``None`` switches a step off.

    ``reference`` is "average", the channels whose mean is subtracted, or groups of channels by name, each of
    which loses its own mean. The channels ``unreferenced`` keep their signal, and are no part of the average. By
    default they are those that are not EEG. ``reject`` is the peak-to-peak amplitude above which a window is left out.
    ``repair`` rebuilds bad scalp channels. ``quality`` measures each window, takes held values for a gap, and keeps
    artefacts out of all fitting. ``cleaning`` is the user's own function, which comes before all else.
    ``causal`` filters read no sample that follows a window, so that a stream need not wait for any.
    """

    sfreq: float | None = None
    l_freq: float | None = 1.0
    h_freq: float | None = None
    notch: Any = (50, 60)
    reference: Any = None
    reject: float | None = None
    unreferenced: Any = None
    repair: bool = True
    quality: bool = True
    cleaning: Cleaning | None = None
    causal: bool = False

    @classmethod
    def only(cls, **steps: Any) -> "Preprocess":
        """Give settings with the named steps, and no other."""
        nothing: dict[str, Any] = {"l_freq": None, "notch": None, "repair": False, "quality": False}
        return cls(**(nothing | steps))

    def describe(self) -> dict[str, Any]:
        """Give the settings as plain data, with the user's function by its name."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.cleaning:
            settings["cleaning"] = {"function": self.cleaning.name, "settings": self.cleaning.settings}
        return settings

    def __post_init__(self) -> None:
        for name in ("sfreq", "l_freq", "h_freq", "reject"):
            if getattr(self, name) is not None:
                check_number(f"preprocess.{name}", getattr(self, name))
        check_choice("preprocess.repair", self.repair, (False, True))
        check_choice("preprocess.quality", self.quality, (False, True))
        check_choice("preprocess.causal", self.causal, (False, True))
        self.notch = [] if self.notch is None else as_list(self.notch)
        for frequency in self.notch:
            check_number("preprocess.notch", frequency)
        if self.l_freq and self.h_freq and self.l_freq >= self.h_freq:
            raise InputError(
                f"preprocess.l_freq ({self.l_freq:g} Hz) must lie below preprocess.h_freq ({self.h_freq:g} Hz)."
            )


class Preprocessor:
    """Carries ``channels`` from the rate ``source`` to the rate ``sfreq``.

    Every output sample depends on a bounded stretch of input, which ``needs`` gives. So a trial, a block of a
    long file and the whole file all give the same samples.
    """

    def __init__(self, settings: Preprocess, channels: Sequence[str], source: float, sfreq: float) -> None:
        for name, edge in (("l_freq", settings.l_freq), ("h_freq", settings.h_freq)):
            if edge and edge > sfreq / 2:
                raise InputError(
                    f"preprocess.{name} is {edge:g} Hz, above {sfreq / 2:g} Hz, the Nyquist frequency of a signal "
                    f"at {sfreq:g} Hz. Lower it, or set it to null."
                )
        self._resample = Resampler(source, sfreq)
        self.ratio = source / sfreq
        self._taps = design_filter(sfreq, settings.l_freq, settings.h_freq, tuple(settings.notch))
        self._removes_offset = settings.l_freq is not None
        self._reference = _reference_weights(settings.reference, channels, as_list(settings.unreferenced or []))

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        """Give the input samples behind the output samples ``start:stop``. They may lie outside the recording."""
        resample = self._resample
        reach = len(self._taps) // 2
        # The resampler turns each frame of ``down`` input samples into ``up`` output samples.
        first_frame = (start - reach) // resample.up
        last_frame = math.ceil((stop + reach) / resample.up)
        return first_frame * resample.down - resample.margin, last_frame * resample.down + resample.margin

    def __call__(self, x: Tensor, start: int, stop: int) -> Tensor:
        """Turn the samples that ``needs(start, stop)`` names, (channels, times), into (channels, stop - start)."""
        return self.referenced(self.filtered(x, start, stop))

    def filtered(self, x: Tensor, start: int, stop: int) -> Tensor:
        """Do all of that but change the reference."""
        with full_precision(x):
            if self._removes_offset:
                x = x - x[:, :1]  # spares float32 an offset that the filter would remove anyway
            skip = (start - len(self._taps) // 2) % self._resample.up
            return convolve(self._resample(x), self._taps)[:, skip : skip + stop - start]

    def referenced(self, x: Tensor) -> Tensor:
        """Change the reference of (..., channels, times)."""
        if self._reference is None:
            return x
        with full_precision(x):
            return x - like(x, self._reference) @ x


class CausalPreprocessor(Preprocessor):
    """Has the same gains, but no output sample depends on a later input. Before the start, the first sample is held."""

    def __init__(self, settings: Preprocess, channels: Sequence[str], source: float, sfreq: float) -> None:
        super().__init__(settings, channels, source, sfreq)
        self._taps = design_causal_filter(sfreq, settings.l_freq, settings.h_freq, tuple(settings.notch))

    def needs(self, start: int, stop: int) -> tuple[int, int]:
        first, _ = self._delayed(start, stop)
        return max(first, 0), math.ceil(stop * self._resample.down / self._resample.up)

    def filtered(self, x: Tensor, start: int, stop: int) -> Tensor:
        first, last = self._delayed(start, stop)
        given, end = self.needs(start, stop)
        # The FFT spreads its rounding over all samples, and in float32 a later artefact would show.
        whole = F.pad(x.double(), (given - first, last - end), mode="replicate")
        reach = len(self._taps) // 2
        return super().filtered(whole, start - reach, stop - reach).to(x.dtype)

    def _delayed(self, start: int, stop: int) -> tuple[int, int]:
        """Give whole frames of input, late by the reach of the filter and by that of the resampler."""
        reach = len(self._taps) // 2
        margin = self._resample.margin
        first, last = super().needs(start - reach, stop - reach)
        return first - margin, last - margin


def make_preprocessor(settings: Preprocess, channels: Sequence[str], source: float, sfreq: float) -> Preprocessor:
    """Give the preprocessor that ``settings.causal`` asks for."""
    kind = CausalPreprocessor if settings.causal else Preprocessor
    return kind(settings, channels, source, sfreq)


def _reference_weights(reference: Any, channels: Sequence[str], unreferenced: Sequence[str]) -> np.ndarray | None:
    """Give the matrix (channels, channels) whose product with a signal is what each channel loses."""
    if reference is None:
        return None
    if isinstance(reference, Mapping):
        groups = [np.isin(channels, as_list(group)) for group in reference.values()]
        # A lone contact would be its own reference, and so flat.
        blocks = [np.outer(group, group) / group.sum() for group in groups if group.sum() > 1]
        return np.sum(blocks, axis=0) if blocks else None
    if reference == "average":
        names = [name for name in channels if name not in unreferenced]
    else:
        names = [standard_name(str(name)) or str(name) for name in as_list(reference)]
    if not names or set(names) - set(channels):
        raise InputError(
            f"preprocess.reference is {reference!r}. Use null, average, probe, or some of the channels in use: "
            f"{listing(channels)}. Ear electrodes are in use only if data.picks lists them."
        )
    is_referenced = [name not in unreferenced for name in channels]
    return np.outer(is_referenced, np.isin(channels, names) / len(set(names)))
