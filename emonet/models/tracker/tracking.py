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
        self._tracker = tracker
        self._centre = centre
        self.columns = ["onset", *tracker.extra_columns]
        self._past: Tensor | None = None
        self.frontend = replace(
            frontend,
            preprocess=replace(frontend.preprocess, reject=None, repair=False, quality=False),
            window=Windowing(1 / tracker.rate),
            features=replace(frontend.features, before=0.0),
            causal=True,
        )

    def follower(self, causal: bool) -> Callable[[Tensor, np.ndarray], pd.DataFrame]:
        """Give a function from bins (bins, muscles, 2, 1) and their onsets to a table. A causal one has a memory."""
        infer = self._tracker.live() if causal else self._tracker.smooth

        def table(bins: Tensor, onsets: np.ndarray) -> pd.DataFrame:
            if self._centre is not None:
                bins = self.frontend.features.recentre(bins, self._centre)
            x = bins[..., 0].permute(1, 2, 0).double()  # (muscles, 2, bins)
            level, jitter = self._level_and_jitter(x, causal)
            state = infer(self._tracker.drive(x, level if self._centre is None else None, jitter))
            first_state = interval(state)[0].cpu().numpy()
            return pd.DataFrame(np.column_stack([onsets, first_state]), columns=self.columns)

        return table

    def _level_and_jitter(self, x: Tensor, causal: bool) -> tuple[Tensor, Jitter]:
        """Give the level and the jitter of all bins so far. If ``causal``, each bin of ``x`` gets those up to it."""
        if self._past is None and self._centre is None:
            recording = "recording so far" if causal else "recording"
            note(
                f"Zero is the median of the {recording}, so a state that never changes reads as "
                "zero. For a fixed zero, train with adapt=subject and calibrate."
            )
        history = x if self._past is None else torch.cat([self._past, x], dim=-1)
        if not causal:
            self._past = history
            return median(history), jitter_of(history)

        memory = round(_MEMORY * self._tracker.rate)
        self._past = history[..., -memory:]
        n_muscles, _, n_new = x.shape

        def of_new_bins(statistic: pd.DataFrame) -> Tensor:
            values = statistic.iloc[-n_new:].fillna(0).to_numpy().T.copy()
            return like(x, values).reshape(n_muscles, -1, n_new)

        features = pd.DataFrame(history.flatten(0, 1).T.cpu().numpy())  # each muscle's power, then its amplitude
        power_steps = features.iloc[:, ::2].diff().abs().rolling(memory, min_periods=0)
        level = of_new_bins(features.rolling(memory, min_periods=0).median())
        return level, Jitter(of_new_bins(power_steps.median()), of_new_bins(power_steps.count()))

    def episodes(self, track: pd.DataFrame, longer_than: float, below: float) -> pd.DataFrame:
        """List the unbroken runs of a track that stay ``below`` a level for long enough."""
        check_number("The length of an episode", longer_than, least=0)
        check_number("The level of an episode", below, least=-np.inf)
        onset = track["onset"].to_numpy()
        state = track["state"].to_numpy()
        rate = self._tracker.rate
        after_gap = np.abs(np.diff(onset, prepend=onset[0]) * rate - 1) > 0.5
        # This label changes at every gap in time, and wherever the state crosses the level.
        run_label = 2 * np.cumsum(after_gap) + (state < below)
        rows = []
        for first, n_bins in zip(*runs(run_label), strict=True):
            duration = n_bins / rate
            if state[first] < below and duration > longer_than:
                rows.append((onset[first], duration, state[first : first + n_bins].mean()))
        return pd.DataFrame(rows, columns=["onset", "duration", "state"], dtype=float)
