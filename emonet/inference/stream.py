"""Predictions from a signal that is still arriving."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from emonet.data.channels.matching import find_channels
from emonet.data.formats import from_array
from emonet.errors import InputError
from emonet.features.frontend.pipeline import Frontend, Windows
from emonet.notes import note


class Stream:
    """What ``Decoder.stream`` gives. It holds one window and the reach of the filters, however long it runs.

    Attributes:
        latency: Most seconds of signal that must follow a window's end before its row appears.
    """

    def __init__(
        self,
        frontend: Frontend,
        rows: Callable[[Windows], pd.DataFrame],
        columns: Sequence[str],
        device: torch.device,
        sfreq: float,
        ch_names: Sequence[str],
        unit: str,
    ) -> None:
        if frontend.window.length is None:
            raise InputError(
                "This decoder takes a whole recording as one window, so it needs the future. "
                "To stream, train it with a window.length in seconds."
            )
        # A signal of ones shows how each channel is scaled to µV. The odd length keeps its axes apart.
        blank = np.ones((len(ch_names or ()), len(ch_names or ()) + 2))
        self._recording = from_array(blank, sfreq, ch_names, unit, "The stream")
        self._scales = self._recording.read(range(len(blank)), 0, 1)
        needed = [*frontend.channels, *filter(None, [frontend.features.companion])]
        find_channels(self._recording, needed, frontend.rename)
        self._frontend, self._rows, self._device = frontend, rows, device
        needs, margin = frontend.preprocessor(self._recording).needs, frontend.features.margin(frontend.sfreq)
        self._needs = lambda start, stop: needs(start - margin, stop + margin)
        self._lead = frontend.features.lead(frontend.sfreq)
        starts, self._length = frontend.window.cut(0.0, frontend.window.length, frontend.sfreq)
        self._step, self._next, self._closed = starts.step, 0, False
        self._buffer, self._first = np.zeros((len(blank), 0), np.float32), 0
        self._shared: torch.Tensor | None = None
        self._nothing = pd.DataFrame(
            {name: pd.Series(dtype=str if name == "prediction" else float) for name in columns}
        )
        ends = self._length + self._step * np.arange(2000)  # the resampler's frames repeat within these
        self.latency = max(self._needs(0, end)[1] / sfreq - end / frontend.sfreq for end in ends.tolist())

    def push(self, chunk: Any) -> pd.DataFrame:
        """Take the next samples, shape (channels, times), and give the rows that they complete, often none.

        A window that cannot be decoded, as with a NaN in it, is left out with a warning.
        """
        samples = np.asarray(chunk.detach().cpu() if isinstance(chunk, torch.Tensor) else chunk)
        if self._closed:
            raise InputError("This stream has been flushed. Open another with decoder.stream().")
        if samples.ndim != 2 or len(samples) != len(self._buffer) or samples.dtype.kind not in "fiu":
            raise InputError(
                f"A chunk must be numbers of shape ({len(self._buffer)} channels, times); "
                f"got {samples.dtype} of shape {samples.shape}."
            )
        self._buffer = np.concatenate([self._buffer, samples * self._scales], axis=1, dtype=np.float32)
        count = 0
        while self._last_needed(self._next + count * self._step) <= self._received:
            count += 1
        return self._emit(count)

    def flush(self) -> pd.DataFrame:
        """End the signal, and give the rows that were waiting for what would follow it."""
        self._closed = True
        total = round(self._received / self._recording.sfreq * self._frontend.sfreq)
        return self._emit(len(range(self._next, total - self._length + 1, self._step)))

    @property
    def _received(self) -> int:
        return self._first + self._buffer.shape[1]

    def _last_needed(self, start: int) -> int:
        first, last = self._needs(start - self._lead, start + self._length)
        return max(last, 1 - first)  # what lies before the beginning is mirrored from after it

    def _emit(self, count: int) -> pd.DataFrame:
        tables = self._decode(self._next, count) if count else []
        self._next += count * self._step
        keep = self._needs(self._next - self._lead, self._next + self._length)[0]
        first = min(max(keep, self._first), self._received)
        self._buffer, self._first = self._buffer[:, first - self._first :], first
        if len(tables) > 1:
            return pd.concat(tables, ignore_index=True)
        return tables[0] if tables else self._nothing.copy()

    @torch.inference_mode()
    def _decode(self, start: int, count: int) -> list[pd.DataFrame]:
        sfreq = self._frontend.sfreq
        span = start / sfreq, ((count - 1) * self._step + self._length) / sfreq
        recording = replace(self._recording, n_times=self._received, read=self._read)
        # A gap is filled by mirroring what follows it, which for a causal window must not be a later one.
        if count > 1 and self._frontend.causal and not np.isfinite(self._buffer).all():
            return self._one_by_one(start, count)
        try:
            windows = self._frontend.extract(recording, span, device=self._device, shared=self._shared)
        except InputError as error:
            if count > 1:
                return self._one_by_one(start, count)
            note(f"Left out the window at {span[0]:g} s. {error}")
            return []
        self._shared = windows.lead
        return [self._rows(windows)] if len(windows.onsets) else []

    def _one_by_one(self, start: int, count: int) -> list[pd.DataFrame]:
        return [table for k in range(count) for table in self._decode(start + k * self._step, 1)]

    def _read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        return self._buffer[list(picks), start - self._first : stop - self._first]
