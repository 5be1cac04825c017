"""The quality of a study at a glance: recordings by channels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from emonet.features.quality.measures import Quality

WHOLE_WINDOW = ("artefact", "gap")


class Overview(NamedTuple):
    """For each recording, the share of its windows in which each channel is bad, and that are artefacts or gaps.

    Attributes:
        recordings: The names of the rows.
        columns: The channels, and then ``WHOLE_WINDOW``.
        shares: From 0 to 1, shape (recordings, columns).
    """

    recordings: list[str]
    columns: list[str]
    shares: np.ndarray

    @classmethod
    def of(cls, channels: Sequence[str], qualities: Mapping[str, Quality], lost: Mapping[str, int]) -> "Overview":
        """Summarise each recording's windows. ``lost`` names every recording, with the windows that its gaps cost."""
        shares = np.zeros((len(lost), len(channels) + len(WHOLE_WINDOW)))
        for row, (name, n_lost) in enumerate(lost.items()):
            quality = qualities.get(name)
            if quality:
                shares[row, :-2] = np.mean(quality.faults > 0, axis=0)
                shares[row, -2] = quality.artefacts().mean()
            if n_lost:
                shares[row, -1] = n_lost / (n_lost + len(quality or ()))
        return cls(list(lost), [*channels, *WHOLE_WINDOW], shares)

    def worst(self, count: int) -> "Overview":
        """Keep the ``count`` recordings with the most damage, in their order."""
        rows = np.sort(np.argsort(-self.shares.sum(axis=1), kind="stable")[:count])
        return Overview([self.recordings[row] for row in rows], self.columns, self.shares[rows])
