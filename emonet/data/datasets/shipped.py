"""Features that a data set ships in place of signals."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from emonet.data.recording import Recording, file_identity
from emonet.data.trial import Supplied
from emonet.errors import InputError

BANDS = ("delta", "theta", "alpha", "beta", "gamma")


def in_five_bands(
    name: str, edges: Sequence[tuple[float, float]], length: float, read: Callable[[], np.ndarray]
) -> Supplied:
    """Describe features in the bands delta to gamma, with their ``edges`` in Hz and windows of ``length`` seconds."""
    return Supplied(name, dict(zip(BANDS, edges, strict=True)), length, read)


def without_signal(
    path: Path,
    part: str,
    supplied: Supplied,
    n_windows: int,
    rows: tuple[str, ...],
    sfreq: float,
    kinds: Mapping[str, str] | None = None,
) -> Recording:
    """Stand in for the recording behind the features in one ``part`` of a file: it has its length, and no samples."""

    def refuse(*_: object) -> NoReturn:
        raise InputError(
            f"{path} holds the features {supplied.name}, and no signal. Leave data.features out, and point "
            "data.path at a download that has the signals."
        )

    name = f"{path.parent.name}/{path.name}:{part}"
    n_times = round(n_windows * supplied.length * sfreq)
    return Recording(name, sfreq, rows, n_times, refuse, kinds or {}, identity=f"{file_identity(path)} {part}")
