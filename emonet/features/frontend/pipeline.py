"""The part of a decoder that is not fitted: channels, preprocessing, windows and features."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from emonet.data.channels.matching import most_rebuilt
from emonet.data.recording import Recording
from emonet.errors import InputError, listing
from emonet.features.bands import check_nyquist
from emonet.features.base import Features
from emonet.features.frontend.blocks import Block, BlockReader
from emonet.features.frontend.hum import HumReader
from emonet.features.frontend.reading import Reader, with_companion
from emonet.features.preprocess import Preprocess, Preprocessor, make_preprocessor
from emonet.features.quality.measures import Quality
from emonet.features.quality.repair import Repair
from emonet.features.windows import Windowing

Span = tuple[float, float]  # an onset and a duration, in seconds
Limits = tuple[float, float]  # a start and an end, in seconds

_BLOCK = 1 << 23  # samples held at once, so that a file of any length fits in memory
_PLAUSIBLE = (0.05, 5e4)  # µV, for the median channel's peak-to-peak amplitude in a window


@dataclass(frozen=True)
class Windows:
    """The windows of a span of one recording.

    Attributes:
        features: For each front end that was asked, shape (windows, ...). Empty if gaps leave no window.
        onsets: Seconds, shape (windows,).
        rejected: How many windows were left out for their amplitude.
        flat: Channels that never change.
        amplitude: Peak to peak in µV, of the median channel and window.
        clipped: Channels that look saturated.
        lacks_lead: Whether the signal before the first window had to be mirrored.
        lead: What lies ahead of the first window, shape (1, channels, times).
        lost: How many windows were left out because a gap touches them.
        first_gap: The cause and the time of the first gap.
        quality: Measures of each window, if the front end repairs or asks for them.
        repair: What has been learnt of the channels, for a span that continues this one.
    """

    features: list[Tensor]
    onsets: np.ndarray
    rejected: int
    flat: list[str]
    amplitude: float | None
    clipped: Sequence[str] = ()
    lacks_lead: bool = False
    lead: Tensor | None = None
    lost: int = 0
    first_gap: str = ""
    quality: Quality | None = None
    repair: Repair | None = None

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
        if self.lost:
            found["lost"] = f"left out {self.lost} window(s) that touch a gap: {self.first_gap}. Check the recorder."
        return found


@dataclass
class Frontend:
    """Turns recordings into features. ``sfreq`` is the rate in Hz after preprocessing.

    ``causal`` makes the filters causal whatever ``preprocess.causal`` says. It serves tracking, and is not saved.
    ``scalp`` has a unit vector for each channel that lies on the scalp. Only those are judged and repaired.
    """

    channels: list[str]
    sfreq: float
    preprocess: Preprocess
    window: Windowing
    features: Features
    rename: dict[str, str] = field(default_factory=dict)
    causal: bool = False
    scalp: dict[str, list[float]] = field(default_factory=dict)

    @property
    def rebuildable(self) -> list[str]:
        """The channels that repair can rebuild."""
        return list(self.scalp) if self.preprocess.repair and most_rebuilt(len(self.scalp)) else []

    @property
    def is_measured(self) -> bool:
        """Whether its windows come with their ``Quality``."""
        return self.preprocess.quality or bool(self.rebuildable)

    @property
    def avoids_artefacts(self) -> bool:
        """Whether huge windows are kept out of all fitting. Off the scalp, as in EMG, they can be the signal."""
        return self.preprocess.quality and bool(self.scalp)

    def sudden_artefacts(self, quality: Quality | None) -> np.ndarray | None:
        """Say which windows must be kept out of the past that later ones draw on, if any are looked for."""
        return quality.sudden if quality and self.avoids_artefacts else None

    @property
    def measured_channels(self) -> list[str]:
        return [name for name in self.channels if name in self.scalp] or self.channels

    def extract(
        self,
        recording: Recording,
        span: Span | None = None,
        *,
        limits: Limits | None = None,
        device: torch.device | str = "cpu",
    ) -> Windows:
        """Compute the features of every whole window in ``span``; see ``Extractor.extract``."""
        windows = Extractor([self]).extract(self.cleaned(recording), span, limits=limits, device=device)
        if not windows.features:
            raise InputError(f"{recording.name}: {no_window(windows.first_gap)}")
        return windows

    def signals(self, recording: Recording, span: Span) -> Iterator[Tensor]:
        """Yield what the features are computed from; see ``Extractor.signals``."""
        return Extractor([self]).signals(self.cleaned(recording), span)

    def cleaned(self, recording: Recording) -> Recording:
        """Give a whole recording after the user's own cleaning, if there is any. An ``Extractor`` takes that."""
        cleaning = self.preprocess.cleaning
        return cleaning(recording) if cleaning else recording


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
        earlier: Windows | None = None,
    ) -> Windows:
        """Compute the features of every whole window in ``span``, or in the whole recording.

        Filters read the signal around the span too, but nothing outside ``limits``. A span that continues another
        takes that one's windows as ``earlier``.
        """
        window, sfreq = self.frontend.window, self.frontend.sfreq
        span = span or (0.0, recording.duration)
        stretches = recording.stretches(*span)
        if len(stretches) == 1:
            return self._extract_unbroken(recording, span, limits, device, earlier)
        usable = [stretch for stretch in stretches if window.length and window.cut(*stretch, sfreq)[0]]
        if not usable:
            usable = [recording.longest_stretch(*span)]
        return _joined([self._extract_unbroken(recording, stretch, limits, device, None) for stretch in usable])

    def _extract_unbroken(
        self,
        recording: Recording,
        span: Span,
        limits: Limits | None,
        device: torch.device | str,
        earlier: Windows | None,
    ) -> Windows:
        frontend = self.frontend
        starts, length = frontend.window.cut(*span, frontend.sfreq)
        if not starts:
            raise InputError(
                f"{recording.name}: {span[1]:g} s of signal is shorter than one window of {frontend.window.length:g} "
                "s. Use a longer stretch, or train with a shorter window.length."
            )
        source = self.block_reader(recording, span, limits, device, earlier.repair if earlier else None)
        ahead = earlier.lead if earlier else None
        computed, ranges, qualities = [], [], []
        kept_starts: list[int] = []
        for block in source.blocks(starts, _BLOCK):
            inside = block.windows[:, : len(frontend.channels), source.before : source.before + length]
            block_ranges = inside.amax(dim=-1) - inside.amin(dim=-1)
            ranges.append(block_ranges.cpu())
            qualities.append(self._measure(block, inside, block_ranges, source.scalp))
            kept_starts += block.starts
            if ahead is None:
                ahead = block.windows[:1, :, : source.before].clone()
            try:
                computed.append(self.features_of(block.windows, ahead))
            except InputError as error:
                raise InputError(f"{recording.name}: {error}") from error
        lost = len(starts) - len(kept_starts)
        first_gap = source.readers[0].first_gap or source.readers[-1].first_gap
        if not kept_starts:
            return Windows(
                [], np.zeros(0), 0, [], None, lead=ahead, lost=lost, first_gap=first_gap, repair=source.repair
            )

        peak_to_peak = torch.cat(ranges).numpy()
        features = [torch.cat(blocks) for blocks in zip(*computed, strict=True)]
        onsets = np.array(kept_starts) / frontend.sfreq
        quality = Quality.join([each for each in qualities if each])
        if frontend.preprocess.reject:
            kept = np.flatnonzero(peak_to_peak.max(axis=1) <= frontend.preprocess.reject)
            features = [x[torch.from_numpy(kept).to(x.device)] for x in features]
            onsets = onsets[kept]
            quality = quality[kept] if quality else None
        reader = source.readers[0]
        names = np.array(frontend.channels)
        flat = names[~reader.live].tolist()
        earliest = round(limits[0] * frontend.sfreq) if limits else 0
        return Windows(
            features,
            onsets,
            rejected=len(kept_starts) - len(onsets),
            flat=[name for name in flat if name not in frontend.rebuildable],
            amplitude=float(np.median(peak_to_peak[:, reader.live])) if reader.live.any() else 0.0,
            clipped=names[reader.clipped].tolist(),
            lacks_lead=self.lead > 0 and starts[0] - self.lead < earliest,
            lead=ahead,
            lost=lost,
            first_gap=first_gap,
            quality=quality,
            repair=source.repair,
        )

    def _measure(self, block: Block, inside: Tensor, ranges: Tensor, scalp: list[int]) -> Quality | None:
        """Measure a block, given its windows without lead and margins, and their channels' peak to peak."""
        if not self.frontend.is_measured:
            return None
        if 0 < len(scalp) < inside.shape[1]:
            inside = inside[:, scalp]
            ranges = ranges[:, scalp]
        verdict = block.verdict
        if verdict and self.frontend.preprocess.reference:
            verdict = verdict._replace(roughness=None)  # it was measured before the reference changed
        return Quality.measure(inside, ranges, self.frontend.sfreq, verdict)

    def signals(self, recording: Recording, span: Span) -> Iterator[Tensor]:
        """Yield what the features are computed from, in blocks of shape (windows, rows, times), in µV.

        The times include the lead and the margins. Windows that a gap touches are left out.
        """
        starts, _ = self.frontend.window.cut(*span, self.frontend.sfreq)
        return (block.windows for block in self.block_reader(recording, span, None, "cpu").blocks(starts, _BLOCK))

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
        settings = replace(frontend.preprocess, causal=True) if frontend.causal else frontend.preprocess
        return make_preprocessor(settings, frontend.channels, recording.sfreq, frontend.sfreq)

    def block_reader(
        self,
        recording: Recording,
        span: Span,
        limits: Limits | None,
        device: torch.device | str,
        repair: Repair | None = None,
    ) -> BlockReader:
        """Prepare to read a span without a join. One that continues an earlier span takes that one's ``repair``."""
        frontend = self.frontend
        onset, duration = span
        place = (frontend.rename, (onset, onset + duration), limits)
        hum = sorted({tone for features in self.features for tone in features.hum()})
        options = {"rebuildable": frontend.rebuildable, "holds_are_gaps": frontend.preprocess.quality}
        readers: list[Reader] = [HumReader(hum, recording, frontend.channels, *place, **options)]
        preprocessors = [self.preprocessor(recording)]
        if self.companion:  # it is resampled, but not filtered
            readers.append(Reader(with_companion(recording, self.companion, frontend.rename), [self.companion], *place))
            unfiltered = Preprocess.only(causal=frontend.preprocess.causal)
            preprocessors.append(make_preprocessor(unfiltered, (), recording.sfreq, frontend.sfreq))

        starts, length = frontend.window.cut(*span, frontend.sfreq)
        scalp = [row for row, name in enumerate(frontend.channels) if name in frontend.scalp]
        if repair is None and scalp and frontend.is_measured:
            repair = Repair(
                directions=np.array([frontend.scalp[frontend.channels[row]] for row in scalp]),
                is_recorded=readers[0].unread[scalp] == 0,
                most=most_rebuilt(len(frontend.rebuildable)),
                sfreq=frontend.sfreq,
                length=length / frontend.sfreq,
                step=starts.step / frontend.sfreq,
            )
        return BlockReader(readers, preprocessors, self.margin + self.lead, length, self.margin, scalp, repair, device)


def no_window(first_gap: str) -> str:
    """Say why a signal gives no window at all."""
    return (
        f"every window touches a gap: {first_gap}. Leave out that recording or channel, or use a shorter window.length."
    )


def _joined(parts: Sequence[Windows]) -> Windows:
    """Put together the windows of a span's unbroken stretches."""
    longest = max(parts, key=lambda part: len(part.onsets))
    with_features = [part.features for part in parts if part.features]
    return replace(
        longest,
        features=[torch.cat(pieces) for pieces in zip(*with_features, strict=True)],
        onsets=np.concatenate([part.onsets for part in parts]),
        rejected=sum(part.rejected for part in parts),
        lost=sum(part.lost for part in parts),
        first_gap=max(parts, key=lambda part: part.lost).first_gap,
        quality=Quality.join([part.quality for part in parts if part.quality]),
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
    if settings.cleaning:
        recording = settings.cleaning(recording)
    (start,), length = Windowing(None).cut(*span, sfreq)
    preprocess = make_preprocessor(settings, channels, recording.sfreq, sfreq)
    reader = Reader(recording, channels, rename, (span[0], sum(span)), limits)
    return preprocess(reader.read(*preprocess.needs(start, start + length)), start, start + length)
