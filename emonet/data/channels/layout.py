"""Where a study's scalp electrodes lie, and how many of them the others can stand in for."""

from collections.abc import Mapping, Sequence

import numpy as np

from emonet.data.channels.matching import channel_positions, scalp_channels
from emonet.data.channels.montage import standard_positions
from emonet.data.recording import Recording

_FEWEST_FOR_SPHERE = 4


def scalp_directions(
    recordings: Sequence[Recording], channels: Sequence[str], rename: Mapping[str, str]
) -> dict[str, list[float]]:
    """Give, for those of ``channels`` that lie on the scalp, a unit vector from the centre of the head.

    The recordings' own positions are used if they place every one of them, and otherwise the standard ones.
    """
    on_scalp: set[str] = set()
    own: dict[str, list[float]] = {}
    for recording in recordings:
        on_scalp.update(scalp_channels(recording, rename))
        own = channel_positions(recording, rename) | own
    names = [name for name in channels if name in on_scalp]

    if len(own) >= _FEWEST_FOR_SPHERE and all(name in own for name in names):
        positions = {name: np.array(xyz) for name, xyz in own.items() if name in on_scalp}
    else:
        positions = standard_positions()
    names = [name for name in names if name in positions]
    if not names:
        return {}
    centre = _sphere_centre(np.array(list(positions.values())))
    directions = {}
    for name in names:
        offset = positions[name] - centre
        directions[name] = (offset / max(np.linalg.norm(offset), 1e-12)).tolist()
    return directions


def _sphere_centre(points: np.ndarray) -> np.ndarray:
    """Fit a sphere to (points, 3) by least squares: |p|² = 2 p·centre + constant."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution, *_ = np.linalg.lstsq(design, np.square(points).sum(axis=1))
    return solution[:3]
