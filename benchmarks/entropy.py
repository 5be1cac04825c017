"""Differential entropy of one SEED session, against a vectorised SciPy STFT."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from scipy import fft, signal

from benchmarks.timing import Result, in_turns
from emonet.features import differential_entropy
from emonet.features.bands import EEG_BANDS

CHANNELS, SECONDS, SFREQ = 62, 3394, 200
SCALE = 2 * (2 / 3) * SFREQ / 256  # two sides, the Hann window's noise bandwidth, and zero padding


def with_scipy(x: np.ndarray) -> np.ndarray:
    with fft.set_workers(torch.get_num_threads()):
        freqs, _, spectrum = signal.stft(x, SFREQ, "hann", SFREQ, 0, 256, "constant", boundary=None, padded=False)
    edges = [(np.searchsorted(freqs, low), np.searchsorted(freqs, high, "right")) for low, high in EEG_BANDS.values()]
    power = [(np.abs(spectrum[:, first:last]) ** 2).sum(axis=1) for first, last in edges]
    return 0.5 * np.log(2 * np.pi * np.e * SCALE * np.stack(power, axis=-1))


def with_emonet(x: np.ndarray, device: torch.device) -> np.ndarray:
    windows = torch.from_numpy(x).to(device).view(CHANNELS, SECONDS, SFREQ)
    return differential_entropy(windows, SFREQ).cpu().numpy()


def run(device: torch.device) -> Iterator[Result]:
    session = 20 * np.random.default_rng(0).standard_normal((CHANNELS, SECONDS * SFREQ))
    for x in (session.astype(np.float32), session):
        error = np.abs(with_emonet(x, device) - with_scipy(x)).max()
        ours, peer = in_turns(partial(with_emonet, x, device), partial(with_scipy, x), rounds=7)
        yield Result(f"DE of a session in {x.dtype}", ours, "scipy.signal.stft", peer, f"They differ by {error:.0e}.")
