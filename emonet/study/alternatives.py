"""Other features and inputs to try on a network that fails on its own, so that the error can name those that fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from emonet.features.bands import EEG_BANDS
from emonet.features.frontend.extraction import StudyWindows
from emonet.models.base import Model
from emonet.models.spec import ModelSpec
from emonet.study.facts import bind_to_data, n_bands_of
from emonet.training.setup import Alternative

_USUAL_AXES = {"raw": ["channels", "times"], "de": ["channels", "bands"]}


def usual_shapes(windows: StudyWindows) -> dict[str, tuple[int, ...]]:
    """Give the shape of one window under the usual options of ``features``."""
    frontend = windows.frontend
    if windows.study.trials[0].supplied or frontend.window.length is None:
        return {}
    n_channels = len(frontend.channels)
    n_times = round(frontend.window.length * frontend.sfreq)
    return {"raw": (n_channels, n_times), "de": (n_channels, len(EEG_BANDS))}


def rebuilt_for(spec: ModelSpec, windows: StudyWindows, shape: Sequence[int]) -> Model:
    """Build a model for one of the ``usual_shapes``."""
    option = "raw" if shape == usual_shapes(windows)["raw"] else "de"
    return _build(spec, {}, windows, shape, _USUAL_AXES[option])


def other_inputs(
    spec: ModelSpec, windows: StudyWindows, shape: tuple[int, ...], axes: list[str]
) -> list[list[Alternative]]:
    """List values of ``model.input``: first for the features at hand, then for each of the other usual ones."""
    if not spec.wrapper_takes("input"):
        return []
    groups = [list(_inputs_for(spec, windows, shape, axes, ""))]
    for option, other_shape in usual_shapes(windows).items():
        if other_shape != shape:
            groups.append(list(_inputs_for(spec, windows, other_shape, _USUAL_AXES[option], f"features={option} ")))
    return groups


def _inputs_for(
    spec: ModelSpec, windows: StudyWindows, shape: tuple[int, ...], axes: list[str], prefix: str
) -> Iterator[Alternative]:
    for words in _common_inputs(axes):
        settings: dict[str, Any] = {"input": words}
        advice = f"{prefix}'+model.input={words}'"
        if "bands" in words and "in_channels" in spec.own_defaults:
            # It is never supplied. But if the network works with the number of bands there, that is worth saying.
            n_bands = n_bands_of(windows, shape, axes)
            if spec.settings.get("in_channels", spec.own_defaults["in_channels"]) != n_bands:
                yield Alternative(advice, shape, partial(_build, spec, settings, windows, shape, axes))
                settings = settings | {"in_channels": n_bands}
                advice += f" +model.in_channels={n_bands}"
        yield Alternative(advice, shape, partial(_build, spec, settings, windows, shape, axes))


def _common_inputs(axes: list[str]) -> list[str]:
    own = " ".join(axes)
    inputs = [own, f"1 {own}", f"{own} 1"]
    if len(axes) == 2 and axes[0] == "channels":
        inputs += [f"{axes[1]} channels", f"channels 1 {axes[1]}", f"{axes[1]} height width"]
    if axes == ["channels", "times"]:
        inputs.append("bands channels times")
    if axes == ["channels", "bands"]:
        inputs += ["steps channels bands", "steps bands height width"]
    return inputs


def _build(
    spec: ModelSpec, settings: dict[str, Any], windows: StudyWindows, shape: Sequence[int], axes: Sequence[str]
) -> Model:
    changed = replace(spec, settings=spec.settings | settings)
    return bind_to_data(changed, windows, shape, axes).candidates()[0].build()
