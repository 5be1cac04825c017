"""What a model's constructor may ask about the data, by naming an argument."""

import math
from collections.abc import Sequence
from typing import Any

from emonet.data.channels.montage import standard_positions
from emonet.data.study import Study
from emonet.features.bands import EEG_BANDS
from emonet.features.frontend.extraction import StudyWindows

_EEG_KIND = 2  # MNE's code for a channel of scalp EEG


def facts_of(windows: StudyWindows, shape: Sequence[int]) -> dict[str, Any]:
    """Give the facts for a model that takes one window's features in this ``shape``."""
    study = windows.study
    frontend = windows.frontend
    n_outputs = len(study.targets or study.classes)
    positions = _positions(study)
    return {
        "channels": study.channels,
        "positions": positions,
        "n_channels": len(study.channels),
        "n_bands": shape[frontend.features.band_axis],
        "n_features": math.prod(shape),
        "n_times": shape[-1],
        "sfreq": frontend.sfreq,
        "n_classes": n_outputs,
        "regression": bool(study.targets),
        # As braindecode calls them.
        "n_chans": len(study.channels),
        "n_outputs": n_outputs,
        "chs_info": [_channel_info(name, positions.get(name)) for name in study.channels],
        **frontend.features.facts(frontend.sfreq),
    }


def usual_shapes(windows: StudyWindows) -> dict[str, tuple[int, ...]]:
    """Give the shape of one window under the usual options of ``features``, to suggest one that a network can take."""
    frontend = windows.frontend
    if windows.study.trials[0].supplied or frontend.window.length is None:
        return {}
    n_channels = len(frontend.channels)
    n_times = round(frontend.window.length * frontend.sfreq)
    return {"raw": (n_channels, n_times), "de": (n_channels, len(EEG_BANDS))}


def _positions(study: Study) -> dict[str, Any]:
    """Give the study's own positions, and the standard ones for channels that have none."""
    if set(study.positions) >= set(study.channels):
        return study.positions
    standard = standard_positions()
    return {name: standard[name].tolist() for name in study.channels if name in standard} | study.positions


def _channel_info(name: str, position: Sequence[float] | None) -> dict[str, Any]:
    """Describe a channel as MNE does. Its ``loc`` has twelve numbers, of which the first three are the position."""
    if position is None:
        position = [math.nan] * 3
    return {"ch_name": name, "kind": _EEG_KIND, "loc": [*map(float, position), *[0.0] * 9]}
