"""Lay electrodes out as the 20×20 images that HCNN reads."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from emonet.data.channels.montage import CAP_LAYOUT, HEAD_CENTRE, standard_name, standard_positions
from emonet.errors import InputError, listing
from emonet.notes import note

GRID = 9
MAP = 20
_CELLS = {name: GRID * r + c for r, row in enumerate(CAP_LAYOUT) for c, name in enumerate(row) if name != "."}
_FARTHEST_MOVE = 1.6  # cells; beyond this, sharing a cell distorts the scalp less than moving does

Positions = Mapping[str, Sequence[float]]


def scalp_maps(x: Tensor, channels: Sequence[str], positions: Positions | None = None) -> Tensor:
    """Turn standardised features (..., channels, bands) into maps (..., bands, 20, 20), zero where empty.

    ``positions`` gives head coordinates in metres for channels that have no 10-05 name.
    """
    return spread(x, placement(channels, positions).to(x))


def spread(x: Tensor, weights: Tensor) -> Tensor:
    """Make maps with the ``placement`` matrix ``weights``: grid cell (r, c) becomes pixel (2r + 1, 2c + 1)."""
    grid = (weights @ x).mT.unflatten(-1, (GRID, 1, GRID, 1))
    sparse = torch.nn.functional.pad(grid, (1, 0, 0, 1, 1, 0, 0, 1))
    return sparse.reshape(*sparse.shape[:-4], MAP, MAP)


def placement(channels: Sequence[str], positions: Positions | None = None) -> Tensor:
    """Give the matrix (81, channels) that puts channels on the 9×9 grid.

    Electrodes of SEED's cap keep their cells. Others take the nearest free cells. Where none is near, they
    share a cell, which then holds their mean, and a warning names them.
    """
    given = tuple(tuple((positions or {}).get(name, ())) for name in channels)
    cells = np.array(_assign(tuple(channels), given))
    _note_shared_cells(channels, cells)
    members = np.arange(GRID * GRID)[:, None] == cells
    return torch.from_numpy(members / np.maximum(members.sum(axis=1, keepdims=True), 1)).float()


def _note_shared_cells(channels: Sequence[str], cells: np.ndarray) -> None:
    """Name the electrodes that are averaged. This lies outside the cached ``_assign``, so that every run hears it."""
    shared = []
    for cell in np.unique(cells):
        names = [channels[index] for index in np.flatnonzero(cells == cell)]
        if len(names) > 1:
            shared.append("+".join(names))
    if shared:
        note(f"Electrodes that share a cell of the scalp map are averaged: {listing(shared, 81)}.")


@lru_cache(maxsize=16)
def _assign(channels: tuple[str, ...], given: tuple[tuple[float, ...], ...]) -> tuple[int, ...]:
    names = [standard_name(name) or name for name in channels]
    # A cap with names of its own may reuse a few standard ones by accident, so its positions rule.
    by_position = all(given) and not all(name in standard_positions() for name in names)
    cells = [-1 if by_position else _CELLS.get(name, -1) for name in names]
    if loose := [i for i, cell in enumerate(cells) if cell < 0]:
        known = {} if by_position else standard_positions()
        if lost := [channels[i] for i in loose if names[i] not in known and not given[i]]:
            raise InputError(
                f"A scalp map has no place for {listing(lost)}: no 10-05 name, and no position in the file. "
                "Rename with data.rename, leave out with data.picks, or choose a model without maps, such as sae."
            )
        places = _grid_coordinates(np.array([known.get(names[i], given[i]) for i in loose]))
        for i, cell in zip(loose, _nearest_cells(places, set(cells)), strict=True):
            cells[i] = cell
    return tuple(cells)


def _grid_coordinates(xyz: np.ndarray) -> np.ndarray:
    """Interpolate (row, column) for positions (n, 3) from those of the cap's electrodes."""
    from scipy.interpolate import RBFInterpolator  # slow to import, and most montages never need it

    def flatten(points: np.ndarray) -> np.ndarray:
        x, y, z = (points - HEAD_CENTRE).T
        angle, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
        return np.column_stack([angle * np.cos(azimuth), angle * np.sin(azimuth)])

    anchors = flatten(np.array([standard_positions()[name] for name in _CELLS]))
    targets = np.array([divmod(cell, GRID) for cell in _CELLS.values()])
    return RBFInterpolator(anchors, targets, smoothing=0.3)(flatten(xyz)).clip(0, GRID - 1)


def _nearest_cells(places: np.ndarray, taken: set[int]) -> list[int]:
    from scipy.optimize import linear_sum_assignment

    distances = np.square(places[:, None] - np.argwhere(np.ones((GRID, GRID)))).sum(axis=-1)
    free = [cell for cell in range(GRID * GRID) if cell not in taken]
    sharing = np.full((len(places), len(places)), _FARTHEST_MOVE**2)
    _, choices = linear_sum_assignment(np.hstack([distances[:, free], sharing]))
    return [free[choice] if choice < len(free) else int(distances[i].argmin()) for i, choice in enumerate(choices)]
