"""The part of a decoder that is not fitted: channels, preprocessing, windows and features."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from emonet.data.recording import Recording
from emonet.errors import InputError, listing
from emonet.features.bands import check_nyquist
from emonet.features.base import Features
from emonet.features.frontend.hum import HumReader
from emonet.features.frontend.reading import Reader, with_companion
from emonet.features.preprocess import CausalPreprocessor, Preprocess, Preprocessor
from emonet.features.windows import Windowing

Span = tuple[float, float]  # an onset and a duration, in seconds
Limits = tuple[float, float]  # a start and an end, in seconds

_BLOCK = 1 << 23  # samples held at once, so that a file of any length fits in memory
_PLAUSIBLE = (0.05, 5e4)  # µV, for the median channel's peak-to-peak amplitude in a window


@dataclass(frozen=True)
class Windows:
    """The windows of a span of one recording.

    Attributes:
        features: For each front end that was asked, shape (windows, ...).
        onsets: Seconds, shape (windows,).
        rejected: How many windows were left out for their amplitude.
        flat: Channels that never change.
        amplitude: Peak to peak in µV, of the median channel and window.
        clipped: Channels that look saturated.
        lacks_lead: Whether the signal before the first window had to be mirrored.
        lead: What lies ahead of the first window, shape (1, channels, times).
    """

    features: list[Tensor]
    onsets: np.ndarray
    rejected: int
    flat: list[str]
    amplitude: float | None
    clipped: Sequence[str] = ()
    lacks_lead: bool = False
    lead: Tensor | None = None

    @property
    def x(self) -> Tensor:
        """The features of the first front end."""
        return self.features[0]

    @property
    def plausible(self) -> bool:
        """Whether a body could give this amplitude. If not, the file's unit is probably wrong."""
        return self.amplitude is None or _PLAUSIBLE[0] <= self.amplitude <= _PLAUSIBLE[1]

    def complaints(self) -> dict[str, str]:
        """Say what was amiss, in a sentence for each kind of fault."""
        found = {}
        if self.flat:
            found["flat"] = f"{listing(self.flat)} flat throughout. Predictions may be wrong."
        if self.clipped:
            found["clipped"] = f"the signal of {listing(self.clipped)} looks clipped. Check the amplifier's gain."
        if not self.plausible:
            found["unit"] = f"{self.amplitude:.3g} µV peak to peak is implausible. Check its unit."
        if self.rejected:
            found["rejected"] = f"left out {self.rejected} window(s) above the rejection amplitude."
        return found


@dataclass
class Frontend:
    """Turns recordings into features. ``sfreq`` is the rate in Hz after preprocessing.

    ``causal`` filters read nothing that follows a window. They serve tracking, and no checkpoint stores them.
    """

    channels: list[str]
    sfreq: float
    preprocess: Preprocess
    window: Windowing
    features: Features
    rename: dict[str, str] = field(default_factory=dict)
    causal: bool = False

    def extract(
        self,
        recording: Recording,
        span: Span | None = None,
        *,
        limits: Limits | None = None,
        device: torch.device | str = "cpu",
    ) -> Windows:
        """Compute the features of every whole window in ``span``; see ``Extractor.extract``."""
        return Extractor([self]).extract(recording, span, limits=limits, device=device)

    def signals(self, recording: Recording, span: Span) -> Iterator[Tensor]:
        """Yield what the features are computed from; see ``Extractor.signals``."""
        return Extractor([self]).signals(recording, span)


class Extractor:
    """Reads and filters a signal once, for front ends that differ only in their features.

    It takes as much signal around each window as any of the features needs: the ``lead`` before it, the ``margin``
    at both ends, and the ``companion`` channel. Each kind of features then gets what it asked for.
    """

    def __init__(self, frontends: Sequence[Frontend]) -> None:
        self.frontend = frontends[0]
        self.features = [frontend.features for frontend in frontends]
        self.lead = max(features.lead(self.frontend.sfreq) for features in self.features)
        self.margin = max(features.margin(self.frontend.sfreq) for features in self.features)
        companions = sorted({features.companion for features in self.features if features.companion})
        if len(companions) > 1:
            raise InputError(f"The members name the covariates {listing(companions)}. Use one.")
        self.companion = companions[0] if companions else None

    def extract(
        self,
        recording: Recording,
        span: Span | None = None,
        *,
        limits: Limits | None = None,
        device: torch.device | str = "cpu",
        ahead: Tensor | None = None,
    ) -> Windows:
        """Compute the features of every whole window in ``span``, or in the whole recording.

        Filters read the signal around the span too, but nothing outside ``limits``. A span that continues an earlier
        one takes that one's ``Windows.lead`` as ``ahead``.
        """
        window, sfreq = self.frontend.window, self.frontend.sfreq
        span = span or (0.0, recording.duration)
        stretches = recording.stretches(*span)
        if len(stretches) == 1:
            return self._extract_unbroken(recording, span, limits, device, ahead)
        usable = [stretch for stretch in stretches if window.length and window.cut(*stretch, sfreq)[0]]
        if not usable:
            usable = [recording.longest_stretch(*span)]
        return _joined([self._extract_unbroken(recording, stretch, limits, device, None) for stretch in usable])

    def _extract_unbroken(
        self, recording: Recording, span: Span, limits: Limits | None, device: torch.device | str, ahead: Tensor | None
    ) -> Windows:
        frontend = self.frontend
        starts, length = frontend.window.cut(*span, frontend.sfreq)
        if not starts:
            raise InputError(
                f"{recording.name}: {span[1]:g} s of signal is shorter than one window of {frontend.window.length:g} "
                "s. Use a longer stretch, or train with a shorter window.length."
            )
        readers = self.readers(recording, span, limits)
        before = self.margin + self.lead
        computed, ranges = [], []
        for block in self.blocks(readers, starts, length, device):
            inside = block[:, : len(frontend.channels), before : before + length]
            ranges.append((inside.amax(dim=-1) - inside.amin(dim=-1)).cpu())
            if ahead is None:
                ahead = block[:1, :, :before].clone()
            try:
                computed.append(self.features_of(block, ahead))
            except InputError as error:
                raise InputError(f"{recording.name}: {error}") from error

        peak_to_peak = torch.cat(ranges).numpy()
        features = [torch.cat(blocks) for blocks in zip(*computed, strict=True)]
        onsets = np.array(starts) / frontend.sfreq
        if frontend.preprocess.reject:
            kept = np.flatnonzero(peak_to_peak.max(axis=1) <= frontend.preprocess.reject)
            features = [x[torch.from_numpy(kept).to(x.device)] for x in features]
            onsets = onsets[kept]
        live = readers[0].live
        names = np.array(frontend.channels)
        earliest = round(limits[0] * frontend.sfreq) if limits else 0
        return Windows(
            features,
            onsets,
            rejected=len(starts) - len(onsets),
            flat=names[~live].tolist(),
            amplitude=float(np.median(peak_to_peak[:, live])) if live.any() else 0.0,
            clipped=names[readers[0].clipped].tolist(),
            lacks_lead=self.lead > 0 and starts[0] - self.lead < earliest,
            lead=ahead,
        )

    def signals(self, recording: Recording, span: Span) -> Iterator[Tensor]:
        """Yield what the features are computed from, in blocks of shape (windows, rows, times), in µV.

        The times include the lead and the margins.
        """
        starts, length = self.frontend.window.cut(*span, self.frontend.sfreq)
        return self.blocks(self.readers(recording, span, None), starts, length, "cpu")

    def features_of(self, block: Tensor, ahead: Tensor | None = None) -> list[Tensor]:
        """Compute each kind of features from such a block. Without ``ahead``, each window has its own lead."""
        return [self._compute(features, block, ahead) for features in self.features]

    def _compute(self, features: Features, block: Tensor, ahead: Tensor | None) -> Tensor:
        """Compute one kind of features, from the part of a block that it asked for."""
        sfreq = self.frontend.sfreq
        spare_margin = self.margin - features.margin(sfreq)
        first = spare_margin + self.lead - features.lead(sfreq)
        last = block.shape[-1] - spare_margin
        n_rows = len(self.frontend.channels) + bool(features.companion)
        if ahead is None:
            return features(block[:, :n_rows, first:last], sfreq)
        return features.in_trial(block[:, :n_rows, first:last], ahead[:, :n_rows, first:], sfreq)

    def preprocessor(self, recording: Recording) -> Preprocessor:
        frontend = self.frontend
        try:
            for features in self.features:
                check_nyquist(features.bands, min(recording.sfreq, frontend.sfreq))
        except InputError as error:
            raise InputError(f"{recording.name}: {error}") from error
        kind = CausalPreprocessor if frontend.causal else Preprocessor
        return kind(frontend.preprocess, frontend.channels, recording.sfreq, frontend.sfreq)

    def readers(self, recording: Recording, span: Span, limits: Limits | None) -> list[Reader]:
        """Give the reader of the channels and, if there is a companion, the reader of that."""
        rename = self.frontend.rename
        onset, duration = span
        stretch = (onset, onset + duration)
        hum = sorted({tone for features in self.features for tone in features.hum()})
        readers: list[Reader] = [HumReader(hum, recording, self.frontend.channels, rename, stretch, limits)]
        if self.companion:
            source = with_companion(recording, self.companion, rename)
            readers.append(Reader(source, [self.companion], rename, stretch, limits))
        return readers

    def blocks(self, readers: list[Reader], starts: range, length: int, device: torch.device | str) -> Iterator[Tensor]:
        """Yield preprocessed windows (windows, rows, times), a block at a time, with their lead and margins."""
        recording = readers[0].recording
        preprocessors = [self.preprocessor(recording)]
        if self.companion:  # it is resampled, but not filtered
            preprocessors.append(Preprocessor(Preprocess.only(), (), recording.sfreq, self.frontend.sfreq))
        size = self.lead + length + 2 * self.margin
        per_block = max(1, _BLOCK // (len(self.frontend.channels) * max(size, starts.step)))
        for first in range(0, len(starts), per_block):
            block = starts[first : first + per_block]
            start = block[0] - self.lead - self.margin
            stop = block[-1] + length + self.margin
            rows = []
            for reader, preprocess in zip(readers, preprocessors, strict=True):
                samples = reader.read(*preprocess.needs(start, stop))
                rows.append(preprocess(samples.to(device), start, stop))
            signal = torch.cat(rows) if len(rows) > 1 else rows[0]
            yield signal.unfold(-1, size, starts.step).transpose(0, 1)


def _joined(parts: Sequence[Windows]) -> Windows:
    """Put together the windows of a span's unbroken stretches."""
    longest = max(parts, key=lambda part: len(part.onsets))
    return replace(
        longest,
        features=[torch.cat(pieces) for pieces in zip(*(part.features for part in parts), strict=True)],
        onsets=np.concatenate([part.onsets for part in parts]),
        rejected=sum(part.rejected for part in parts),
    )


def preprocessed(
    recording: Recording,
    channels: Sequence[str],
    rename: Mapping[str, str],
    settings: Preprocess,
    sfreq: float,
    span: Span,
    limits: Limits,
) -> Tensor:
    """Give a span whole, shape (channels, times), in µV."""
    (start,), length = Windowing(None).cut(*span, sfreq)
    preprocess = Preprocessor(settings, channels, recording.sfreq, sfreq)
    reader = Reader(recording, channels, rename, (span[0], sum(span)), limits)
    return preprocess(reader.read(*preprocess.needs(start, start + length)), start, start + length)
