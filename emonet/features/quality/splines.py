"""Spherical spline interpolation (Perrin et al. 1989), with the constants of MNE's ``interpolate_bads``.

MNE's own works on a whole ``Raw``, on the CPU. Here the bad channels can change from window to window.
"""

import numpy as np
from numpy.polynomial.legendre import legval

_STIFFNESS = 4
_TERMS = 50
_RIDGE = 1e-5


def spline_kernel(directions: np.ndarray) -> np.ndarray:
    """Give Perrin's g of the angle between every two electrodes, which are unit vectors of shape (channels, 3)."""
    orders = np.arange(1.0, _TERMS + 1)
    factors = (2 * orders + 1) / (4 * np.pi * (orders * (orders + 1)) ** _STIFFNESS)
    return legval(directions @ directions.T, [0, *factors])


def spline_weights(kernel: np.ndarray, good: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Give the matrix (wanted, channels) that estimates the channels ``wanted`` from the channels ``good``."""
    n_good = len(good)
    system = np.ones((n_good + 1, n_good + 1))  # the last row and column add a constant to the spline
    system[:n_good, :n_good] = kernel[np.ix_(good, good)] + _RIDGE * np.eye(n_good)
    system[n_good, n_good] = 0
    targets = np.vstack([kernel[np.ix_(good, wanted)], np.ones(len(wanted))])
    weights = np.zeros((len(wanted), len(kernel)))
    weights[:, good] = np.linalg.solve(system, targets)[:n_good].T
    return weights
