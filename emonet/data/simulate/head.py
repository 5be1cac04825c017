"""A four-shell spherical head, which carries simulated sources to the scalp."""

from functools import cache

import mne
import numpy as np

from emonet.data.channels.montage import CAP_CHANNELS, HEAD_CENTRE, standard_positions

_SCALP_RADIUS = 0.095  # metres
_SOURCE_RADIUS = 0.068

# Each source lies under one of these electrodes.
SOURCE_SITES = (
    *("Fp1", "Fp2", "AFz", "F7", "F3", "Fz", "F4", "F8", "FC5", "FC1", "FC2", "FC6", "T7", "C3", "Cz", "C4"),
    *("T8", "CP5", "CP1", "CP2", "CP6", "P7", "P3", "Pz", "P4", "P8", "PO3", "PO4", "O1", "O2"),
)


def _directions(names: tuple[str, ...]) -> np.ndarray:
    """Give the unit vector from the centre of the head to each electrode, shape (electrodes, 3)."""
    offsets = np.array([standard_positions()[name] for name in names]) - HEAD_CENTRE
    return offsets / np.linalg.norm(offsets, axis=1, keepdims=True)


@cache
def _lead_field() -> np.ndarray:
    """Scalp potentials of unit dipoles along each axis, shape (channels, sources, 3)."""
    with mne.use_log_level("error"):
        info = mne.create_info(list(CAP_CHANNELS), 100.0, "eeg")
        scalp = dict(zip(CAP_CHANNELS, _SCALP_RADIUS * _directions(CAP_CHANNELS), strict=True))
        info.set_montage(mne.channels.make_dig_montage(scalp, coord_frame="head"))
        outward = _directions(SOURCE_SITES)
        sources = mne.setup_volume_source_space(pos={"rr": _SOURCE_RADIUS * outward, "nn": outward})
        head = mne.make_sphere_model((0.0, 0.0, 0.0), _SCALP_RADIUS)
        forward = mne.make_forward_solution(info, None, sources, head, meg=False)
    return forward["sol"]["data"].reshape(len(CAP_CHANNELS), len(SOURCE_SITES), 3)


def mixing_matrix(tilt: np.ndarray) -> np.ndarray:
    """Mix outward dipoles, each bent by its row of ``tilt`` (sources, 3), to the cap.

    Returns shape (channels, sources), scaled so that unit sources give channels of unit power on average.
    """
    orientation = _directions(SOURCE_SITES) + tilt
    orientation /= np.linalg.norm(orientation, axis=1, keepdims=True)
    mixing = np.einsum("csx,sx->cs", _lead_field(), orientation)
    return mixing / np.sqrt(np.square(mixing).sum(axis=1).mean())
