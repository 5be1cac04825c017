"""Topographic maps of one value for each channel."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
from matplotlib import colormaps

from emonet.data.channels.montage import HEAD_CENTRE, standard_positions

_RADIUS = 0.115  # metres; a little beyond the ring from Fpz to Oz, once the head is flattened
_METRES_PER_RADIAN = 0.055  # on the flattened head, from the vertex
_FEWEST_CHANNELS = 4


class Scalp:
    """Draws a topographic map, or bars where the channels are too few or have no positions."""

    def __init__(self, channels: Sequence[str], positions: Mapping[str, Sequence[float]]) -> None:
        self._channels = list(channels)
        known = positions if set(channels) <= set(positions) else standard_positions()
        self._points = None
        if len(channels) >= _FEWEST_CHANNELS and set(channels) <= set(known):
            self._points = _flatten(np.array([known[name] for name in channels]))

    def draw(self, axes: Any, values: np.ndarray, limit: float | None = None) -> None:
        """Draw ``values`` (channels,): red above zero and blue below, scaled to ``limit`` or to the largest."""
        limit = limit or float(np.abs(values).max()) or 1.0
        if self._points is None:
            colours = colormaps["RdBu_r"](0.5 + values / limit / 2)  # as on a map
            axes.bar(self._channels, values, color=colours)
            axes.axhline(0, color="grey", linewidth=0.5)
            axes.tick_params(axis="x", labelrotation=90, labelsize=6)
            axes.set(yticks=[], ylim=(-limit, limit))
            return
        mne.viz.plot_topomap(
            values,
            self._points,
            axes=axes,
            sphere=_RADIUS,
            cmap="RdBu_r",
            vlim=(-limit, limit),
            contours=0,
            res=48,
            show=False,
        )


def _flatten(positions: np.ndarray) -> np.ndarray:
    """Give the azimuthal equidistant projection (channels, 2) of positions (channels, 3), both in metres."""
    x, y, z = (positions - HEAD_CENTRE).T
    radius = np.arctan2(np.hypot(x, y), z) * _METRES_PER_RADIAN
    azimuth = np.arctan2(y, x)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth)])
