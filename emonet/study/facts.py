"""What a model's constructor may ask about the data, by naming an argument."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

from emonet.data.channels.montage import standard_positions
from emonet.data.study import Study
from emonet.features.bands import EEG_BANDS
from emonet.features.base import Features
from emonet.features.frontend.extraction import StudyWindows
from emonet.models.base import Model
from emonet.models.spec import ModelSpec

_EEG_KIND = 2  # MNE's code for a channel of scalp EEG
_USUAL_AXES = {"raw": ["channels", "times"], "de": ["channels", "bands"]}


def bind_to_data(spec: ModelSpec, windows: StudyWindows, shape: Sequence[int], axes: Sequence[str]) -> ModelSpec:
    """Give a model what it asks about the data. One window's features have this ``shape``, and these ``axes``."""
    facts = _facts(windows, shape)
    if "bands" in axes:
        facts["n_bands"] = shape[axes.index("bands")]
    elif spec.defaults.get("n_bands") is inspect.Parameter.empty:
        # The signal is one band. A network with a default of its own means the bands that it filters for itself.
        facts["n_bands"] = 1
    return spec.bind(**facts)


def axes_of(features: Features, shape: Sequence[int], n_channels: int) -> list[str]:
    """Name the axes of one window's features: "channels", "bands", "times", or "values" for any other."""
    axes = ["values"] * len(shape)
    for axis in features.channel_axes(shape, n_channels):
        axes[axis] = "channels"
    axes[features.band_axis] = "bands"
    if features.timed:
        axes[-1] = "times"
    return axes


def _facts(windows: StudyWindows, shape: Sequence[int]) -> dict[str, Any]:
    study = windows.study
    frontend = windows.frontend
    n_outputs = len(study.targets or study.classes)
    positions = _positions(study)
    return {
        "channels": study.channels,
        "positions": positions,
        "n_channels": len(study.channels),
        "n_features": math.prod(shape),
        "n_times": shape[-1],
        "sfreq": frontend.sfreq,
        "n_classes": n_outputs,
        "regression": bool(study.targets),
        # As braindecode calls them.
        "n_chans": len(study.channels),
        "n_outputs": n_outputs,
        "chs_info": [_channel_info(name, positions.get(name)) for name in study.channels],
        # As TorchEEG calls them.
        "num_classes": n_outputs,
        "num_electrodes": len(study.channels),
        "chunk_size": shape[-1],
        "sampling_rate": int(frontend.sfreq) if float(frontend.sfreq).is_integer() else frontend.sfreq,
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


def rebuilt_for(spec: ModelSpec, windows: StudyWindows, shape: Sequence[int]) -> Model:
    """Build a model for one of the ``usual_shapes``."""
    option = "raw" if shape == usual_shapes(windows)["raw"] else "de"
    return bind_to_data(spec, windows, shape, _USUAL_AXES[option]).candidates()[0].build()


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
