"""Differential entropy of one SEED session, against a vectorised SciPy STFT.

Both get the session as a study's features do: trial by trial, in blocks no larger than the front end's.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy import fft, signal

from benchmarks.timing import Result, in_turns
from emonet.features import differential_entropy
from emonet.features.bands import EEG_BANDS
from emonet.features.frontend.pipeline import _BLOCK

CHANNELS = 62
TRIALS = 15
SECONDS = 3394
SFREQ = 200
SCALE = 2 * (2 / 3) * SFREQ / 256  # two sides, the Hann window's noise bandwidth, and zero padding


def cut_into_blocks(session: np.ndarray) -> list[np.ndarray]:
    """Cut (channels, times) into contiguous blocks of whole one-second windows. No block spans two trials."""
    windows_per_block = _BLOCK // (CHANNELS * SFREQ)
    blocks = []
    for trial in np.array_split(session.reshape(CHANNELS, SECONDS, SFREQ), TRIALS, axis=1):
        for first in range(0, trial.shape[1], windows_per_block):
            block = trial[:, first : first + windows_per_block]
            blocks.append(block.reshape(CHANNELS, -1).copy())
    return blocks


def with_scipy(x: np.ndarray) -> np.ndarray:
    with fft.set_workers(torch.get_num_threads()):
        freqs, _, spectrum = signal.stft(x, SFREQ, "hann", SFREQ, 0, 256, "constant", boundary=None, padded=False)
    edges = [(np.searchsorted(freqs, low), np.searchsorted(freqs, high, "right")) for low, high in EEG_BANDS.values()]
    power = [(np.abs(spectrum[:, first:last]) ** 2).sum(axis=1) for first, last in edges]
    return 0.5 * np.log(2 * np.pi * np.e * SCALE * np.stack(power, axis=-1)).swapaxes(0, 1)


def with_emonet(x: np.ndarray, device: torch.device) -> np.ndarray:
    # The front end hands over this view, (windows, channels, times), which is not contiguous.
    windows = torch.from_numpy(x).to(device).unfold(-1, SFREQ, SFREQ).transpose(0, 1)
    return differential_entropy(windows, SFREQ).cpu().numpy()


def over_blocks(entropy: Callable[[np.ndarray], np.ndarray], blocks: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([entropy(block) for block in blocks])


def run(device: torch.device) -> Iterator[Result]:
    session = 20 * np.random.default_rng(0).standard_normal((CHANNELS, SECONDS * SFREQ))
    for dtype in ("float32", "float64"):  # the front end reads float32
        blocks = cut_into_blocks(session.astype(dtype))
        ours = partial(over_blocks, partial(with_emonet, device=device), blocks)
        peer = partial(over_blocks, with_scipy, blocks)
        error = np.abs(ours() - peer()).max()
        seconds, peer_seconds = in_turns(ours, peer, rounds=7)
        name = f"DE of a session in {len(blocks)} blocks of {dtype}"
        yield Result(name, seconds, "scipy.signal.stft", peer_seconds, f"They differ by {error:.0e}.")
