"""What a live session needs of whatever gives it a signal."""

from typing import NamedTuple, Protocol

import numpy as np

POLL = 0.05  # most seconds that a source waits for samples


class Chunk(NamedTuple):
    """Consecutive samples.

    Attributes:
        samples: In µV, shape (channels, times).
        timestamps: Seconds on this machine's clock, shape (times,).
        n_lost: How many samples are missing just before the first.
    """

    samples: np.ndarray
    timestamps: np.ndarray
    n_lost: int = 0


class Source(Protocol):
    """A signal that arrives in chunks.

    Attributes:
        name: What messages call it.
        sfreq: The sampling rate in Hz.
        channels: The name of each row of a chunk.
        is_stalled: Whether samples are overdue.
        has_ended: Whether no more will come.
    """

    name: str
    sfreq: float
    channels: list[str]
    is_stalled: bool
    has_ended: bool

    def pull(self, n_awaited: int) -> list[Chunk]:
        """Wait for a moment, and give what has arrived: perhaps nothing, and several chunks if there are gaps.

        The next row needs ``n_awaited`` more samples. Once they are there, it waits no longer.
        """
