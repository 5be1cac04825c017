"""The state of a tracker at every bin, and the episodes in which it stays low."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emonet.data.recording import runs
from emonet.errors import InputError, check_number
from emonet.features.emg import MuscleActivity
from emonet.features.frontend.pipeline import Frontend
from emonet.features.tensors import like
from emonet.features.windows import Windowing
from emonet.models.tracker.filtering import interval
from emonet.models.tracker.scaling import Jitter, jitter_of, median
from emonet.notes import note

_MEMORY = 1800.0  # seconds of the past that a causal track is scaled by


class Tracking:
    """What a decoder needs to follow a state through one source, whose pieces come in their order.

    The windows of ``frontend`` are single bins, none of them rejected, and its filters are causal. The level of
    EMG depends on the electrodes, so without the ``centre`` of a calibration the source is centred on itself.
    """

    def __init__(self, tracker: Any, frontend: Frontend, centre: Tensor | None) -> None:
        if not isinstance(frontend.features, MuscleActivity):
            raise InputError("Only EMG features can be tracked bin by bin. Train with features=emg.")
        self._tracker, self._centre, self.columns = tracker, centre, ["onset", *tracker.extra_columns]
        self._past: Tensor | None = None
        self.frontend = replace(
            frontend,
            preprocess=replace(frontend.preprocess, reject=None),
            window=Windowing(1 / tracker.rate),
            features=replace(frontend.features, before=0.0),
            causal=True,
        )

    def follower(self, causal: bool) -> Callable[[Tensor, np.ndarray], pd.DataFrame]:
        """Give a function from bins (bins, muscles, 2, 1) and their onsets to a table. A causal one has a memory."""
        infer = self._tracker.live() if causal else self._tracker.smooth

        def table(bins: Tensor, onsets: np.ndarray) -> pd.DataFrame:
            bins = bins if self._centre is None else self.frontend.features.recentre(bins, self._centre)
            x = bins[..., 0].permute(1, 2, 0).double()
            level, jitter = self._standing(x, causal)
            state = infer(self._tracker.drive(x, level if self._centre is None else None, jitter))
            return pd.DataFrame(np.column_stack([onsets, interval(state)[0].cpu().numpy()]), columns=self.columns)

        return table

    def _standing(self, x: Tensor, causal: bool) -> tuple[Tensor, Jitter]:
        """Give the level and the jitter of all bins so far, or, for each bin of ``x``, of those up to it."""
        if self._past is None and self._centre is None:
            note(
                f"Zero is the median of the recording{' so far' * causal}, so a state that never changes reads as "
                "zero. For a fixed zero, train with adapt=subject and calibrate."
            )
        self._past = seen = x if self._past is None else torch.cat([self._past, x], dim=-1)
        if not causal:
            return median(seen), jitter_of(seen)
        memory, new = round(_MEMORY * self._tracker.rate), x.shape[-1]
        self._past = seen[..., -memory:]
        table = pd.DataFrame(seen.flatten(0, 1).T.cpu().numpy())
        levels, steps = (each.rolling(memory, min_periods=0) for each in (table, table.iloc[:, ::2].diff().abs()))
        level, size, count = (
            like(x, each.iloc[-new:].fillna(0).to_numpy().T.copy()).reshape(len(x), -1, new)
            for each in (levels.median(), steps.median(), steps.count())
        )
        return level, Jitter(size, count)

    def episodes(self, track: pd.DataFrame, longer_than: float, below: float) -> pd.DataFrame:
        """List the unbroken runs of a track that stay ``below`` a level for long enough."""
        check_number("The length of an episode", longer_than, least=0)
        check_number("The level of an episode", below, least=-np.inf)
        onset, state, rate = track["onset"].to_numpy(), track["state"].to_numpy(), self._tracker.rate
        piece = np.cumsum(np.abs(np.diff(onset, prepend=onset[0]) * rate - 1) > 0.5)
        rows = [
            (onset[first], count / rate, state[first : first + count].mean())
            for first, count in zip(*runs(2 * piece + (state < below)), strict=True)
            if state[first] < below and count / rate > longer_than
        ]
        return pd.DataFrame(rows, columns=["onset", "duration", "state"], dtype=float)
