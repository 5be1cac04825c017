"""What a model's constructor may ask about the data, by naming an argument."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

from emonet.data.channels.montage import standard_positions
from emonet.data.study import Study
from emonet.errors import InputError
from emonet.features.bands import EEG_BANDS
from emonet.features.base import Features
from emonet.features.frontend.extraction import StudyWindows
from emonet.features.raw import Raw
from emonet.migrations import migrate_facts
from emonet.models.axes import DEFAULT_STEPS, parse_grid, parse_input
from emonet.models.base import parse_extras
from emonet.models.spec import ModelSpec

_EEG_KIND = 2  # MNE's code for a channel of scalp EEG


def bind_to_data(
    spec: ModelSpec, windows: StudyWindows, shape: Sequence[int], axes: Sequence[str], n_training_windows: int = 0
) -> ModelSpec:
    """Give a model what it asks about the data. One window's features have this ``shape``, and these ``axes``.

    ``n_training_windows`` counts those of the smallest fold.
    """
    facts = _facts(windows, shape) | {"n_training_windows": n_training_windows}
    if "bands" in axes:
        facts["n_bands"] = shape[axes.index("bands")]
    elif spec.defaults.get("n_bands") is inspect.Parameter.empty:
        # The signal is one band. A network with a default of its own means the bands that it filters for itself.
        facts["n_bands"] = 1
    if spec.wrapper_takes("input") and spec.settings.get("input") is not None:
        facts |= _input_facts(spec, windows, shape, axes)
    _check_input_settings(spec, facts)
    extras = parse_extras(spec.settings.get("extras")) if spec.wrapper_takes("extras") else []
    if "subject" in extras:
        facts["n_subjects"] = int(windows.table["subject"].nunique())
    if "stimulus" in extras:
        facts["n_stimuli"] = len(set(windows.table["stimulus"]) - {""})
    return spec.bind(**migrate_facts(facts, spec.format_version))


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


def _input_facts(spec: ModelSpec, windows: StudyWindows, shape: Sequence[int], axes: Sequence[str]) -> dict[str, Any]:
    """Give what follows from ``model.input``, for the wrapper and for the constructor."""
    wanted = parse_input(spec.settings["input"])
    features = windows.frontend.features
    if not (features.bands or features.timed or "times" in axes):
        axes = _named_as_wanted(axes, wanted)
    layout = {
        "axes": list(axes),
        "shape": list(shape),
        "channels": windows.study.channels,
        "positions": _positions(windows.study),
        "sfreq": windows.frontend.sfreq,
        "bands": _bands_of_signal(windows),
    }
    facts: dict[str, Any] = {"feature_layout": layout}
    if "bands" in wanted:
        facts["n_bands"] = n_bands_of(windows, shape, axes)
    if "height" in wanted:
        facts["grid_size"] = parse_grid(spec.settings.get("grid_size"))
    if "steps" in wanted:
        facts["n_steps"] = DEFAULT_STEPS
    return facts


def n_bands_of(windows: StudyWindows, shape: Sequence[int], axes: Sequence[str]) -> int:
    """Count the bands of features or, if they have none, those that ``model.input`` divides the signal into."""
    if "bands" in axes:
        return shape[axes.index("bands")]
    return len(_bands_of_signal(windows))


def _bands_of_signal(windows: StudyWindows) -> list[list[float]]:
    features = windows.frontend.features
    bands = features.bands if isinstance(features, Raw) and features.bands else EEG_BANDS
    return [list(edges) for edges in bands.values()]


def _named_as_wanted(axes: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Only the user knows what their own features hold besides channels. Those axes take the names in ``wanted``."""
    names = [name for name in wanted if name in ("bands", "times")]
    unknown = [index for index, name in enumerate(axes) if name != "channels"]
    named = list(axes)
    if len(names) == len(unknown):
        for index, name in zip(unknown, names, strict=True):
            named[index] = name
    return named


def _check_input_settings(spec: ModelSpec, facts: dict[str, Any]) -> None:
    """Refuse the length of an axis that ``model.input`` does not have."""
    for name, axis in (("grid_size", "height width"), ("n_steps", "steps")):
        if spec.wrapper_takes(name) and spec.settings.get(name) is not None and name not in facts:
            raise InputError(f"model.{name} does nothing unless model.input has {axis}.")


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
