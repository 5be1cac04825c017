"""Carry hum on past the end of the signal that may be read.

Mirrored, a tone gets a kink, which spreads it over all frequencies and past any notch.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from emonet.features.frontend.reading import Reader
from emonet.features.tensors import like

_FITTED = 1.0  # seconds next to an edge, to which the tones are fitted
_FEWEST = 0.25  # seconds; with less, the hum is mirrored too


class HumReader(Reader):
    """Mirrors like any ``Reader``, except for the tones at the frequencies ``hum``, in Hz, which go on."""

    def __init__(self, hum: Sequence[float], *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._cycles = np.array([f / self.recording.sfreq for f in hum if f < self.recording.sfreq / 2 - 1])

    def cut(self, start: int, stop: int, inside: int) -> Tensor:
        x = super().cut(start, stop, inside)
        first, last = self._limits
        before = max(first - start, 0)
        after = max(stop - last, 0)
        count = min(stop - start - before - after, round(_FITTED * self.recording.sfreq))
        if not (before or after) or not len(self._cycles) or count < _FEWEST * self.recording.sfreq:
            return x
        if before:
            x[:, :before] += self._correction(x[:, before : before + count], before).flip(-1)
        if after:
            x[:, -after:] += self._correction(x[:, -after - count : -after].flip(-1), after)
        return x

    def _correction(self, inward: Tensor, length: int) -> Tensor:
        """Give the hum less its mirror image, going outward from the edge at which ``inward`` begins."""
        count = inward.shape[1]
        first, last = self._limits
        period = 2 * (last - first) - 2  # of the mirrored signal

        def tones(times: np.ndarray) -> np.ndarray:
            phase = 2 * np.pi * times[:, None] * self._cycles
            waves = np.hstack([np.cos(phase), np.sin(phase)])
            # The ramps follow a mains that is a little off its frequency.
            return np.hstack([waves, waves * times[:, None] / count])

        # Differences keep the brain's strong slow waves out of the fit.
        basis = np.diff(tones(np.arange(count)), axis=0)
        steps = np.diff(inward.double().numpy())
        weights = np.linalg.solve(basis.T @ basis + 1e-9 * np.eye(basis.shape[1]), basis.T @ steps.T)
        outward = np.arange(1, length + 1)
        mirrored = np.minimum(outward % period, -outward % period)
        return like(inward, ((tones(-outward) - tones(mirrored)) @ weights).T)
