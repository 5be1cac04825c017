"""``model.input``: give a network its features along the axes that it was written for."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from emonet.errors import InputError, check_count, listing, repeated
from emonet.features.filters import design_filter
from emonet.features.maps import GRID, placement

AXES = ("channels", "times", "bands", "height", "width", "steps", "1")
DEFAULT_STEPS = 5


def parse_input(setting: Any) -> list[str]:
    """Read ``model.input``: the names of axes, as words or as a list."""
    words = setting if isinstance(setting, list | tuple) else str(setting).split()
    names = [str(word) for word in words]
    if not names or not set(names) <= set(AXES):
        raise InputError(f"model.input names the axes after the batch, from {listing(AXES)}; got {setting!r}.")
    twice = repeated(name for name in names if name not in ("1", "channels"))
    if twice:
        raise InputError(f"model.input names {listing(twice)} twice; got {setting!r}.")
    if ("height" in names) != ("width" in names):
        raise InputError(f"The scalp as a grid needs both height and width in model.input; got {setting!r}.")
    return names


def parse_grid(setting: Any) -> tuple[int, int]:
    """Read ``model.grid_size``: one length, or the height and the width."""
    if setting is None:
        return GRID, GRID
    lengths = setting if isinstance(setting, list | tuple) else [setting, setting]
    if len(lengths) != 2:
        raise InputError(f"model.grid_size must be one length, or [height,width]; got {setting!r}.")
    for length in lengths:
        check_count("model.grid_size", length)
    return lengths[0], lengths[1]


class Arrangement(nn.Module):
    """Turns features (windows, ...) into a network's input. With ``steps``, it takes (windows, steps, ...).

    Args:
        wanted: The network's axes after the batch.
        features: Describes one window by its ``axes`` and its ``shape``, the ``channels`` and their ``positions``, and
            for a raw signal its ``sfreq`` and the ``bands`` that it can be divided into, as pairs of edges in Hz.
        grid_size: The scalp's height and width, in cells.
        n_steps: The length of the axis ``steps``.

    Attributes:
        shape: Of the network's input, after the batch.
    """

    #: Each band's gain at the frequencies of the mirrored window, shape (bands, times).
    gains: Tensor | None
    #: Each channel's share in each cell, shape (channels, height × width).
    cells: Tensor | None

    def __init__(
        self, wanted: Sequence[str], features: Mapping[str, Any], grid_size: tuple[int, int], n_steps: int
    ) -> None:
        super().__init__()
        self.grid_size = grid_size
        axes = list(zip(features["axes"], features["shape"], strict=True))
        if "steps" in wanted:
            axes.insert(0, ("steps", n_steps))

        gains = None
        if "bands" in wanted and features["axes"] == ["channels", "times"] and features["bands"]:
            gains = _band_gains(features["bands"], features["sfreq"], features["shape"][-1])
            axes.insert(-1, ("bands", len(gains)))
        self.register_buffer("gains", gains)

        cells = None
        names = [name for name, _ in axes]
        if "height" in wanted and names.count("channels") == 1:
            cells = _cell_shares(features["channels"], features["positions"], grid_size)
            self.channel_axis = 1 + names.index("channels")
            del axes[names.index("channels")]
            axes += [("height", grid_size[0]), ("width", grid_size[1])]
        self.register_buffer("cells", cells)

        self.order, self.shape = _match(wanted, axes, features["axes"])

    def forward(self, x: Tensor) -> Tensor:
        if self.gains is not None:
            x = _in_bands(x, self.gains)
        if self.cells is not None:
            x = (x.movedim(self.channel_axis, -1) @ self.cells).unflatten(-1, self.grid_size)
        return x.permute(0, *self.order).reshape(-1, *self.shape).contiguous()


def _match(
    wanted: Sequence[str], axes: Sequence[tuple[str, int]], of_features: Sequence[str]
) -> tuple[list[int], list[int]]:
    """Give the order, counted from 1, that puts ``axes`` (name, length) as they are ``wanted``, and the new shape."""
    unused = dict(enumerate(axes, 1))
    order = []
    shape = []
    problem = f"model.input is '{' '.join(wanted)}', but these features have the axes '{' '.join(of_features)}'"
    for name in wanted:
        if name == "1":
            shape.append(1)
            continue
        places = [place for place, (other, _) in unused.items() if other == name]
        if not places:
            raise InputError(f"{problem}, so nothing gives it {name}. features=raw has times, and features=de bands.")
        order.append(places[0])
        shape.append(unused.pop(places[0])[1])
    left_over = [name for name, length in unused.values() if length > 1]
    if left_over:
        raise InputError(f"{problem}, so it has no place for {listing(left_over)}. Add that, or change features.")
    return [*order, *unused], shape


def _cell_shares(channels: Sequence[str], positions: Mapping[str, Any], grid_size: tuple[int, int]) -> Tensor:
    """Place the channels on the 9×9 grid. Any other size is that image, resized by averaging over areas."""
    images = placement(channels, positions).T.reshape(len(channels), 1, GRID, GRID)
    return nn.functional.adaptive_avg_pool2d(images, grid_size).flatten(1)


def _band_gains(bands: Sequence[Sequence[float]], sfreq: float, n_times: int) -> Tensor:
    """Give the gains of each band's zero-phase FIR filter, at ``n_times`` frequencies from 0 to the Nyquist one."""
    angles = np.linspace(0, math.pi, n_times)
    gains = []
    for low, high in bands:
        if low >= sfreq / 2:
            raise InputError(f"A signal at {sfreq:g} Hz has no band of {low:g}-{high:g} Hz. Set +features.bands.")
        taps = design_filter(sfreq, low, high, ())
        lags = np.arange(len(taps)) - len(taps) // 2
        gains.append(np.cos(np.outer(angles, lags)) @ taps)
    return torch.from_numpy(np.stack(gains)).float()


def _in_bands(x: Tensor, gains: Tensor) -> Tensor:
    """Filter (..., times) into (..., bands, times). Each window is filtered alone, mirrored at its ends."""
    mirrored = torch.cat([x, x[..., 1:-1].flip(-1)], dim=-1)
    spectrum = torch.fft.rfft(mirrored).unsqueeze(-2)
    return torch.fft.irfft(spectrum * gains, mirrored.shape[-1])[..., : x.shape[-1]]
