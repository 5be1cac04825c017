"""Predictions from a signal that is still arriving."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from emonet.data.channels.matching import check_channels
from emonet.data.formats import from_array
from emonet.errors import InputError, check_count
from emonet.features.frontend.pipeline import Extractor, Frontend, Windows
from emonet.features.quality.profile import Profile
from emonet.inference.complaints import complaints_of
from emonet.notes import note

_WINDOWS_TRIED = 2000  # for the latency; the resampler's frames repeat within these
_SKIPPED_AT_ONCE = 10_000  # samples


class Stream:
    """What ``Decoder.stream`` gives. It holds one window and the reach of the filters, however long it runs.

    Attributes:
        latency: Most seconds of signal that must follow a window's end before its row appears.
        n_left_out: How many windows have given no row, as for a gap.

    Examples:
        Push ten simulated seconds in chunks of a quarter of a second. Each window gives one row:

        >>> import emonet
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(0, 10, (24, 2, 200))
        >>> y = np.array(["calm", "tense"] * 12)
        >>> X[y == "tense", 0] *= 3
        >>> signal = {"sfreq": 200, "ch_names": ["F3", "F4"], "unit": "uV"}
        >>> emonet.Classifier("logistic", **signal).fit(X, y).save("model.ckpt")
        >>> decoder = emonet.load("model.ckpt")
        >>> stream = decoder.stream(**signal)
        >>> chunks = np.random.default_rng(1).normal(0, 10, (40, 2, 50))
        >>> tables = [stream.push(chunk) for chunk in chunks] + [stream.flush()]
        >>> sum(len(table) for table in tables)
        10
    """

    def __init__(
        self,
        frontend: Frontend | Extractor,
        rows: Callable[[Windows], pd.DataFrame],
        columns: Sequence[str],
        device: torch.device,
        sfreq: float,
        ch_names: Sequence[str],
        unit: str,
        profile: Profile | None = None,
    ) -> None:
        self._extractor = frontend if isinstance(frontend, Extractor) else Extractor([frontend])
        self._frontend = self._extractor.frontend
        window = self._frontend.window
        if window.length is None:
            raise InputError(
                "This decoder takes a whole recording as one window, so it needs the future. "
                "To stream, train it with a window.length in seconds."
            )
        cleaning = self._frontend.preprocess.cleaning
        if cleaning:
            raise InputError(
                f"This decoder cleans each recording with {cleaning.name}, which needs the whole recording. "
                "To stream, train it without preprocess._target_."
            )
        # A signal of ones shows how each channel is scaled to µV. The odd length keeps its axes apart.
        n_channels = len(ch_names or ())
        self._recording = from_array(np.ones((n_channels, n_channels + 2)), sfreq, ch_names, unit, "The stream")
        self._scales = self._recording.read(range(n_channels), 0, 1)
        needed = list(self._frontend.channels)
        if self._extractor.companion:
            needed.append(self._extractor.companion)
        check_channels(self._recording, needed, self._frontend.rename, self._frontend.rebuildable)

        self._rows = rows
        self._profile = profile
        self._device = device
        self._preprocessor = self._extractor.preprocessor(self._recording)
        self._no_rows = pd.DataFrame(
            {name: pd.Series(dtype=str if name in ("prediction", "quality") else float) for name in columns}
        )
        self._complained: set[str] = set()
        self._closed = False
        self.n_left_out = 0

        # These count samples after resampling.
        starts, self._length = window.cut(0.0, window.length, self._frontend.sfreq)
        self._step = starts.step
        self._next = 0  # where the next window starts
        self._earlier: Windows | None = None  # what the next windows continue

        # These count samples as they arrive.
        self._buffer = np.zeros((n_channels, 0), np.float32)
        self._first = 0  # the number of the buffer's first sample

        starts = range(0, _WINDOWS_TRIED * self._step, self._step)
        self.latency = max(
            self._needs(start)[1] / sfreq - (start + self._length) / self._frontend.sfreq for start in starts
        )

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

    def skip(self, n_samples: int) -> pd.DataFrame:
        """Take note that the next samples were lost, and give the rows that were waiting for them.

        The windows that touch the gap give no row. Onsets count it, and what the decoder has adapted to is kept.
        """
        check_count("n_samples", n_samples)
        self._complained.add("lost")  # the caller knows
        tables = []
        for start in range(0, n_samples, _SKIPPED_AT_ONCE):
            shape = (len(self._buffer), min(_SKIPPED_AT_ONCE, n_samples - start))
            tables.append(self.push(np.full(shape, np.nan, np.float32)))
        with_rows = [table for table in tables if len(table)]
        return pd.concat(with_rows, ignore_index=True) if with_rows else tables[0]

    def flush(self) -> pd.DataFrame:
        """End the signal, and give the rows that were waiting for what would follow it."""
        self._closed = True
        total = round(self._received / self._recording.sfreq * self._frontend.sfreq)
        return self._emit(len(range(self._next, total - self._length + 1, self._step)))

    @property
    def n_awaited(self) -> int:
        """How many more samples the next row needs."""
        return self._last_needed(self._next) - self._received

    @property
    def _received(self) -> int:
        return self._first + self._buffer.shape[1]

    def _needs(self, start: int) -> tuple[int, int]:
        """Give the arriving samples behind the window that begins at ``start``."""
        lead, margin = self._extractor.lead, self._extractor.margin
        return self._preprocessor.needs(start - lead - margin, start + self._length + margin)

    def _last_needed(self, start: int) -> int:
        first, last = self._needs(start)
        return max(last, 1 - first)  # what lies before the beginning is mirrored from after it

    def _emit(self, count: int) -> pd.DataFrame:
        """Decode the next ``count`` windows, and drop the samples that no later one needs."""
        tables = self._decode(self._next, count) if count else []
        self._next += count * self._step
        first_needed, _ = self._needs(self._next)
        first = min(max(first_needed, self._first), self._received)
        self._buffer = self._buffer[:, first - self._first :]
        self._first = first
        if len(tables) > 1:
            return pd.concat(tables, ignore_index=True)
        return tables[0] if tables else self._no_rows.copy()

    @torch.inference_mode()
    def _decode(self, start: int, count: int) -> list[pd.DataFrame]:
        sfreq = self._frontend.sfreq
        span = (start / sfreq, ((count - 1) * self._step + self._length) / sfreq)
        recording = replace(self._recording, n_times=self._received, read=self._read)
        try:
            windows = self._extractor.extract(recording, span, device=self._device, earlier=self._earlier)
        except InputError as error:
            if count > 1:
                return self._one_by_one(start, count)
            self.n_left_out += 1
            note(f"Left out the window at {span[0]:g} s. {error}")
            return []
        self._earlier = windows
        self.n_left_out += count - len(windows.onsets)
        for kind, complaint in complaints_of([windows], self._frontend, self._profile).items():
            if kind not in self._complained:
                self._complained.add(kind)
                note(f"The stream at {span[0]:g} s: {complaint}")
        return [self._rows(windows)] if len(windows.onsets) else []

    def _one_by_one(self, start: int, count: int) -> list[pd.DataFrame]:
        return [table for k in range(count) for table in self._decode(start + k * self._step, 1)]

    def _read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        return self._buffer[list(picks), start - self._first : stop - self._first]
