"""Windows of the features that a data set ships in place of signals."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from emonet.data.channels.matching import find_channels
from emonet.data.trial import Supplied, Trial
from emonet.errors import InputError
from emonet.features.frontend.pipeline import Frontend, Windows
from emonet.features.windows import Windowing
from emonet.notes import note


def suited_window(window: Windowing, supplied: Supplied) -> Windowing:
    """Check that a window is made of whole stored windows. The default stands for one, however long that is."""
    if window == Windowing() and window.length != supplied.length:
        note(f"The windows of {supplied.name} last {supplied.length:g} s, so that is the window.length.")
        return Windowing(supplied.length)
    for name, seconds in {"length": window.length, "step": window.step}.items():
        if seconds is not None:
            _count_stored(name, seconds, supplied)
    return window


def supplied_windows(frontends: Sequence[Frontend], trial: Trial, supplied: Supplied) -> Windows:
    """Read a trial's stored features. A longer window is the mean of the stored windows within it."""
    frontend = frontends[0]
    rows = find_channels(trial.recording, frontend.channels, frontend.rename)
    stored = torch.from_numpy(supplied.read()[:, rows].astype(np.float32))

    window = frontend.window
    length = _count_stored("length", window.length, supplied) if window.length else len(stored)
    step = _count_stored("step", window.step, supplied) if window.step else length
    if length > len(stored):
        raise InputError(
            f"{len(stored) * supplied.length:g} s of {supplied.name} is shorter than one window of "
            f"{window.length:g} s. Use a shorter window.length."
        )
    averaged = stored.unfold(0, length, step).mean(dim=-1)

    names = list(supplied.bands)
    features = [averaged[..., [names.index(band) for band in each.features.bands]] for each in frontends]
    if not all(x.isfinite().all() for x in features):
        raise InputError(f"{supplied.name} holds NaN or infinite values. Choose other data.features.")
    onsets = trial.onset + step * supplied.length * np.arange(len(averaged))
    return Windows(features, onsets, rejected=0, flat=[], amplitude=None)


def _count_stored(name: str, seconds: float, supplied: Supplied) -> int:
    count = round(seconds / supplied.length)
    if count < 1 or not math.isclose(count * supplied.length, seconds):
        raise InputError(
            f"window.{name} is {seconds:g} s, but {supplied.name} is stored in windows of {supplied.length:g} s. "
            "Use a multiple of that, or read the signals with data.features=null."
        )
    return count
