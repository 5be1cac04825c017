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
# The cell of each electrode of SEED's cap, counted row by row.
_CELLS = {
    name: GRID * row + column
    for row, names in enumerate(CAP_LAYOUT)
    for column, name in enumerate(names)
    if name != "."
}
_UNPLACED = -1
_FARTHEST_MOVE = 1.6  # cells; beyond this, sharing a cell distorts the scalp less than moving does

Positions = Mapping[str, Sequence[float]]


def scalp_maps(x: Tensor, channels: Sequence[str], positions: Positions | None = None) -> Tensor:
    """Turn standardised features (..., channels, bands) into maps (..., bands, 20, 20), zero where empty.

    ``positions`` gives head coordinates in metres for channels that have no 10-05 name.

    Examples:
        The row and the column of Fz, Cz and Pz, which lie on the midline:

        >>> import torch
        >>> from emonet.features import scalp_maps
        >>> maps = scalp_maps(torch.ones(3, 5), ["Fz", "Cz", "Pz"])
        >>> maps.shape
        torch.Size([5, 20, 20])
        >>> maps[0].nonzero().tolist()
        [[5, 9], [9, 9], [13, 9]]
    """
    return spread(x, placement(channels, positions).to(x))


def spread(x: Tensor, weights: Tensor) -> Tensor:
    """Make maps with the ``placement`` matrix ``weights``: grid cell (r, c) becomes pixel (2r + 1, 2c + 1)."""
    grid = (weights @ x).mT.unflatten(-1, (GRID, 1, GRID, 1))
    # Padding the axes of length one puts zeros between the cells. Padding the others adds a last row and column.
    sparse = torch.nn.functional.pad(grid, (1, 0, 0, 1, 1, 0, 0, 1))
    return sparse.reshape(*sparse.shape[:-4], MAP, MAP)


def placement(channels: Sequence[str], positions: Positions | None = None) -> Tensor:
    """Give the matrix (81, channels) that puts channels on the 9×9 grid.

    Electrodes of SEED's cap keep their cells. Others take the nearest free cells. Where none is near, they
    share a cell, which then holds their mean, and a warning names them.
    """
    positions = positions or {}
    coordinates = tuple(tuple(positions.get(name, ())) for name in channels)
    cells = np.array(_assign(tuple(channels), coordinates))
    _note_shared_cells(channels, cells)
    in_cell = np.arange(GRID * GRID)[:, None] == cells
    n_in_cell = np.maximum(in_cell.sum(axis=1, keepdims=True), 1)
    return torch.from_numpy(in_cell / n_in_cell).float()


def _note_shared_cells(channels: Sequence[str], cells: np.ndarray) -> None:
    """Name the electrodes that are averaged. This lies outside the cached ``_assign``, so that every run hears it."""
    shared = []
    for cell in np.unique(cells):
        names = [channels[index] for index in np.flatnonzero(cells == cell).tolist()]
        if len(names) > 1:
            shared.append("+".join(names))
    if shared:
        note(f"Electrodes that share a cell of the scalp map are averaged: {listing(shared, 81)}.")


@lru_cache(maxsize=16)
def _assign(channels: tuple[str, ...], coordinates: tuple[tuple[float, ...], ...]) -> tuple[int, ...]:
    """Return each channel's cell. ``coordinates`` holds its position in the file, which may be empty."""
    names = [standard_name(name) or name for name in channels]
    # A cap with names of its own may reuse a few standard ones by accident, so its positions rule.
    by_position = all(coordinates) and not all(name in standard_positions() for name in names)
    cells = [_UNPLACED if by_position else _CELLS.get(name, _UNPLACED) for name in names]
    unplaced = [index for index, cell in enumerate(cells) if cell == _UNPLACED]
    if not unplaced:
        return tuple(cells)

    standard = {} if by_position else standard_positions()
    unknown = [channels[index] for index in unplaced if names[index] not in standard and not coordinates[index]]
    if unknown:
        raise InputError(
            f"A scalp map has no place for {listing(unknown)}: no 10-05 name, and no position in the file. "
            "Rename with data.rename, leave out with data.picks, or choose a model without maps, such as sae."
        )
    xyz = np.array([standard.get(names[index], coordinates[index]) for index in unplaced])
    nearest = _nearest_cells(_grid_coordinates(xyz), set(cells))
    for index, cell in zip(unplaced, nearest, strict=True):
        cells[index] = cell
    return tuple(cells)


def _grid_coordinates(xyz: np.ndarray) -> np.ndarray:
    """Interpolate (row, column) for positions (n, 3) from those of the cap's electrodes."""
    from scipy.interpolate import RBFInterpolator  # slow to import, and most montages never need it

    anchors = _azimuthal_projection(np.array([standard_positions()[name] for name in _CELLS]))
    targets = np.array([divmod(cell, GRID) for cell in _CELLS.values()])
    interpolate = RBFInterpolator(anchors, targets, smoothing=0.3)
    return interpolate(_azimuthal_projection(xyz)).clip(0, GRID - 1)


def _azimuthal_projection(xyz: np.ndarray) -> np.ndarray:
    """Flatten head positions (n, 3) to (n, 2). The distance from the origin is the angle from the vertex."""
    x, y, z = (xyz - HEAD_CENTRE).T
    polar_angle = np.arctan2(np.hypot(x, y), z)
    azimuth = np.arctan2(y, x)
    return np.column_stack([polar_angle * np.cos(azimuth), polar_angle * np.sin(azimuth)])


def _nearest_cells(places: np.ndarray, taken: set[int]) -> list[int]:
    """Assign ``places`` (n, 2) to free cells with the least squared distance. Those with none near share a cell."""
    from scipy.optimize import linear_sum_assignment

    cell_coordinates = np.argwhere(np.ones((GRID, GRID)))
    distances = np.square(places[:, None] - cell_coordinates).sum(axis=-1)
    free = [cell for cell in range(GRID * GRID) if cell not in taken]
    # The columns after the free cells stand for sharing, at a fixed cost.
    sharing_costs = np.full((len(places), len(places)), _FARTHEST_MOVE**2)
    _, choices = linear_sum_assignment(np.hstack([distances[:, free], sharing_costs]))
    cells = []
    for index, choice in enumerate(choices):
        if choice < len(free):
            cells.append(free[choice])
        else:
            cells.append(int(distances[index].argmin()))
    return cells
