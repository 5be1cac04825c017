"""Judge recordings as training would, for ``emonet inspect``."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from emonet.data.channels.layout import scalp_directions
from emonet.data.channels.matching import default_channels
from emonet.data.survey import Span
from emonet.errors import InputError, listing
from emonet.features.custom import make_features
from emonet.features.frontend.pipeline import Extractor, Frontend
from emonet.features.preprocess import Preprocess
from emonet.features.quality.faults import describe_faults
from emonet.features.quality.measures import Quality
from emonet.features.quality.overview import Overview
from emonet.features.windows import Windowing
from emonet.notes import muted_notes, note

_LASTING = 0.25  # share of a recording's windows, from which a bad channel is worth a note


def screen_recordings(spans: Sequence[Span]) -> Overview:
    """Judge the scalp channels in each second of some spans, and note those that are often bad."""
    recordings = list(dict.fromkeys(recording for recording, _, _ in spans))
    scalp = scalp_directions(recordings, default_channels(recordings, {})[0], {})
    channels = list(scalp)
    features = make_features(_no_features, {})

    parts: dict[str, list[Quality]] = defaultdict(list)
    lost: Counter[str] = Counter()
    for recording, onset, duration in spans:
        frontend = Frontend(channels, recording.sfreq, Preprocess(), Windowing(1.0), features, scalp=scalp)
        try:
            with muted_notes():
                windows = Extractor([frontend]).extract(recording, (onset, duration))
        except InputError:
            continue  # it is under a second long, or has a fault that is listed already
        lost[recording.name] += windows.lost
        if windows.quality:
            parts[recording.name].append(windows.quality)

    qualities = {name: Quality(np.concatenate([part.values for part in own])) for name, own in parts.items()}
    described = []
    for name, quality in qualities.items():
        n_lasting = np.count_nonzero(np.mean(quality.faults > 0, axis=0) >= _LASTING)
        if n_lasting:
            described.append(f"{listing(describe_faults(quality, channels)[:n_lasting])} in {name}")
    if described:
        note(f"Bad channels: {listing(described, 5)}. Training rebuilds up to a quarter of a recording's channels.")
    return Overview.of(channels, qualities, lost)


def _no_features(windows: Tensor, sfreq: float) -> Tensor:
    return windows[:, :1, 0].clone()
