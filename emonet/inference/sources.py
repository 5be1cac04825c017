"""Everything that a decoder accepts as a signal."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import mne
import numpy as np
import torch

from emonet.data.formats import from_array, from_raw, read_recording
from emonet.data.formats.epochs import from_epochs, loaded, source_onsets
from emonet.data.recording import Recording
from emonet.data.table import is_table
from emonet.errors import InputError, listing
from emonet.notes import note


def as_recordings(
    source: Any,
    sfreq: float | None = None,
    ch_names: Sequence[str] | None = None,
    unit: str | None = None,
    shortest: float = 1.0,
) -> list[tuple[Recording, float]]:
    """Give each unbroken piece of a path, Raw, Epochs or array, with the time in seconds at which it starts.

    Scraps between gaps that last less than ``shortest`` seconds are left out, with a note.
    """
    return unbroken_pieces(read_source(source, sfreq, ch_names, unit), shortest)


def unbroken_pieces(whole: Recording, shortest: float) -> list[tuple[Recording, float]]:
    """Do the same for a recording."""
    if not whole.joins and not whole.epoched:
        return [(whole, 0.0)]
    pieces = []
    for index, (start, stop) in enumerate(pairwise([0, *whole.joins, whole.n_times])):
        onset = whole.cut_at[index] if whole.cut_at else start / whole.sfreq
        place = f"epoch {index + 1}" if whole.epoched else f"from {onset:g} s"
        pieces.append((whole.excerpt(start, stop, f"{whole.name}, {place}"), float(onset)))
    least = min(shortest, max(piece.duration for piece, _ in pieces)) - 1e-9
    scraps = [f"{onset:g} s" for piece, onset in pieces if piece.duration < least]
    if scraps:
        note(f"{whole.name}: left out {len(scraps)} stretch(es) too short for a window, at {listing(scraps, 5)}.")
    return [(piece, onset) for piece, onset in pieces if piece.duration >= least]


def read_signal(path: Path, **hints: Any) -> Recording:
    path = path.expanduser()
    try:
        return read_recording(path, **hints)
    except InputError as error:
        if not is_table(path):
            raise
        raise InputError(f"{path} looks like a trial table. Give the recordings that it lists. {error}") from error


def read_source(source: Any, sfreq: float | None, ch_names: Sequence[str] | None, unit: str | None) -> Recording:
    """Give a path, Raw, Epochs or array as one recording."""
    if isinstance(source, torch.Tensor):
        source = source.detach().cpu().numpy()
    if isinstance(source, np.ndarray):
        return from_array(source, sfreq, ch_names, unit, "The array")
    if isinstance(source, str | os.PathLike):
        return read_signal(Path(source), sfreq=sfreq, unit=unit, channels=ch_names)
    if isinstance(source, Recording):
        return source
    if any(setting is not None for setting in (sfreq, ch_names, unit)):
        raise InputError(
            "sfreq, ch_names and unit are for arrays and files. Leave them out: this source states its own."
        )
    if isinstance(source, mne.io.BaseRaw):
        return from_raw(source, "The Raw object")
    if isinstance(source, mne.BaseEpochs):
        epochs, signals = loaded(source, "The Epochs object")
        return replace(
            from_epochs(epochs, "The Epochs object", signals.__getitem__), cut_at=tuple(source_onsets(epochs))
        )
    raise InputError(f"Cannot decode a {type(source).__name__}. Pass a path, an MNE Raw or Epochs, or an array.")
