"""Feed a decoder's stream from a source, and give each row its timestamp."""

import math
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from emonet.inference.decoder import Decoder
from emonet.live.source import Chunk, Source
from emonet.notes import note

_LONGEST_SKIP = 120.0  # seconds; the decoder is told of no more of a gap, so that it catches up quickly
_MOST_GAPS_NOTED = 20


class Session:
    """Decodes one person's signal as it arrives.

    The rows are those of ``Decoder.predict``, after a first column ``timestamp``: the time of the window's last sample.
    ``onset`` counts seconds from the first sample, gaps included.

    Attributes:
        stream: The decoder's, which lasts through gaps and restarts.
        no_rows: An empty table with the columns of the rows.
        n_rows: How many rows it has given.
        n_gaps: How often samples were lost.
    """

    def __init__(self, decoder: Decoder, source: Source) -> None:
        self.source = source
        self.stream = decoder.stream(sfreq=source.sfreq, ch_names=source.channels, unit="uV")
        self.n_rows = 0
        self.n_gaps = 0

        window = decoder.frontend.window
        _, n_samples = window.cut(0.0, window.length or 0.0, decoder.sfreq)
        self._window_length = n_samples / decoder.sfreq
        self._n_streamed = 0  # samples that the stream has taken or skipped
        self._n_untold = 0  # lost samples beyond the longest skip
        self._timestamps = np.zeros(0)  # of the latest samples that the stream has taken
        self._n_kept = math.ceil((self.stream.latency + self._window_length) * source.sfreq)

        self.no_rows = self.stream.push(np.zeros((len(source.channels), 0)))
        self.no_rows.insert(0, "timestamp", np.zeros(0))

    def run(self, duration: float | None = None) -> Iterator[pd.DataFrame]:
        """Yield rows as they are ready, until the source ends or ``duration`` seconds of signal have passed.

        While the source is stalled it yields empty tables, and ``duration`` goes by the clock.
        """
        began = time.monotonic()
        n_wanted = math.inf if duration is None else round(duration * self.source.sfreq)
        while not self.source.has_ended and self._position < n_wanted:
            for chunk in self.source.pull(self.stream.n_awaited):
                for rows in self._take(chunk, n_wanted):
                    if len(rows):
                        yield rows
            if self.source.is_stalled:
                if duration is not None and time.monotonic() - began > duration:
                    break
                yield self.no_rows
        yield self._stamped(self.stream.flush())

    @property
    def _position(self) -> int:
        """The number of samples since the first, lost ones included."""
        return self._n_streamed + self._n_untold

    def _take(self, chunk: Chunk, n_wanted: float) -> Iterator[pd.DataFrame]:
        if chunk.n_lost:
            self._note_gap(chunk.n_lost)
            yield self._skip(int(min(chunk.n_lost, n_wanted - self._position)))
        count = int(min(len(chunk.timestamps), n_wanted - self._position))
        self._timestamps = np.concatenate([self._timestamps[-self._n_kept :], chunk.timestamps[:count]])
        self._n_streamed += count
        yield self._stamped(self.stream.push(chunk.samples[:, :count]))

    def _skip(self, n_lost: int) -> pd.DataFrame:
        n_skipped = min(n_lost, round(_LONGEST_SKIP * self.source.sfreq))
        if not n_skipped:
            return self.no_rows
        unknown = np.full(n_skipped, np.nan)
        self._timestamps = np.concatenate([self._timestamps, unknown])
        self._n_streamed += n_skipped
        rows = self._stamped(self.stream.skip(n_skipped))
        self._n_untold += n_lost - n_skipped
        return rows

    def _note_gap(self, n_lost: int) -> None:
        self.n_gaps += 1
        sfreq = self.source.sfreq
        if self.n_gaps <= _MOST_GAPS_NOTED:
            note(
                f"{self.source.name} has a gap of {n_lost / sfreq:.3g} s at {self._position / sfreq:.2f} s. "
                "The windows that touch it give no row."
            )
        if self.n_gaps == _MOST_GAPS_NOTED:
            note("Further gaps are only counted. Check the link to the device.")

    def _stamped(self, rows: pd.DataFrame) -> pd.DataFrame:
        if not len(rows):
            return self.no_rows
        ends = rows["onset"].to_numpy() + self._window_length
        last_samples = np.rint(ends * self.source.sfreq).astype(int) - 1
        first_kept = self._n_streamed - len(self._timestamps)
        rows.insert(0, "timestamp", self._timestamps.take(last_samples - first_kept, mode="clip"))
        if self._n_untold:
            rows["onset"] += self._n_untold / self.source.sfreq
        self.n_rows += len(rows)
        return rows
