"""Turn a span of a recording into preprocessed windows, a block at a time, without those that a gap touches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from emonet.features.frontend.reading import Reader
from emonet.features.preprocess import CausalPreprocessor, Preprocessor
from emonet.features.quality.measures import Verdict
from emonet.features.quality.repair import Repair


@dataclass(frozen=True)
class Block:
    """Consecutive windows.

    Attributes:
        starts: The first sample of each.
        windows: Shape (windows, rows, times) in µV, with their lead and margins.
        verdict: What was found in the scalp channels, if they were judged.
    """

    starts: range
    windows: Tensor
    verdict: Verdict | None


@dataclass
class BlockReader:
    """Reads, filters, repairs and re-references the windows of one span.

    Attributes:
        readers: That of the channels and, if there is a companion, that of the companion.
        preprocessors: One for each reader.
        before: The samples ahead of each window that come with it. Like all here, they are counted after resampling.
        length: The samples of a window.
        after: The samples behind it that come with it.
        scalp: The rows of the scalp channels.
        repair: Judges and rebuilds those, if either is wanted.
    """

    readers: Sequence[Reader]
    preprocessors: Sequence[Preprocessor]
    before: int
    length: int
    after: int
    scalp: list[int]
    repair: Repair | None
    device: torch.device | str

    def blocks(self, starts: range, most_samples: int) -> Iterator[Block]:
        """Yield the windows that begin at ``starts``, in blocks of about ``most_samples`` over all channels."""
        size = self.before + self.length + self.after
        per_block = max(1, most_samples // (len(self.readers[0].live) * max(size, starts.step)))
        for first in range(0, len(starts), per_block):
            part = starts[first : first + per_block]
            for reader, preprocessor in zip(self.readers, self.preprocessors, strict=True):
                reader.load(*preprocessor.needs(*self._extent(part)))
            for unbroken in self._between_gaps(part):
                yield self._block(unbroken)

    def _extent(self, starts: range) -> tuple[int, int]:
        return starts[0] - self.before, starts[-1] + self.length + self.after

    def _as_recorded(self, samples: np.ndarray | int) -> np.ndarray:
        """Count samples at the rate of the recording."""
        return np.rint(np.asarray(samples) * self.preprocessors[0].ratio).astype(int)

    def _between_gaps(self, starts: range) -> list[range]:
        """Group the windows that no gap touches, so that none lies within a group either."""
        gaps = [gap for reader in self.readers for gap in reader.gaps]
        if not gaps:
            return [starts]
        firsts = self._as_recorded(np.array(starts))
        lasts = self._as_recorded(np.array(starts) + self.length)
        is_lost = np.zeros(len(starts), bool)
        for gap in gaps:
            is_lost |= gap.touches(firsts, lasts)
        gap_ends = np.sort([gap.stop for gap in gaps])
        groups = np.searchsorted(gap_ends, firsts, side="right")

        preprocessor = self.preprocessors[0]
        if isinstance(preprocessor, CausalPreprocessor):
            # A gap is filled by mirroring what follows it, which for a causal window must not be a later one.
            earliest = [preprocessor.needs(*self._extent(starts[k : k + 1]))[0] for k in range(len(starts))]
            reaches_gap = np.searchsorted(gap_ends, earliest, side="right") < groups
            groups = np.cumsum(reaches_gap | np.roll(reaches_gap, 1) | (np.diff(groups, prepend=0) > 0))
        kept = np.flatnonzero(~is_lost)
        parts = np.split(kept, np.flatnonzero(np.diff(groups[kept])) + 1)
        return [starts[part[0] : part[-1] + 1] for part in parts if len(part)]

    def _block(self, starts: range) -> Block:
        start, stop = self._extent(starts)
        size = self.before + self.length + self.after
        inside = int(self._as_recorded(starts[0]))
        rows = []
        for reader, preprocessor in zip(self.readers, self.preprocessors, strict=True):
            samples = reader.cut(*preprocessor.needs(start, stop), inside)
            signal = preprocessor.filtered(samples.to(self.device), start, stop)
            rows.append(signal.unfold(-1, size, starts.step).transpose(0, 1))

        verdict = None
        if self.repair:
            known = self.readers[0].faults(self._as_recorded(np.array(starts)), int(self._as_recorded(self.length)))
            is_all_scalp = len(self.scalp) == rows[0].shape[1]
            scalp = rows[0] if is_all_scalp else rows[0][:, self.scalp]
            verdict = self.repair.judge(scalp[..., self.before : self.before + self.length], known[:, self.scalp])
            repaired = self.repair.rebuild(scalp, verdict)
            if is_all_scalp:
                rows[0] = repaired
            elif repaired is not scalp:
                rows[0] = rows[0].clone()
                rows[0][:, self.scalp] = repaired
        # The reference comes last, or it would spread a bad channel over all others.
        rows[0] = self.preprocessors[0].referenced(rows[0])
        return Block(starts, torch.cat(rows, dim=1) if len(rows) > 1 else rows[0], verdict)
