"""Line trials up by stimulus and subject, and sum the products that inter-subject correlation needs."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np
import pandas as pd
import torch

from emonet.data.study import Study
from emonet.data.trial import Trial
from emonet.errors import InputError, listing
from emonet.features.frontend.isolation import Isolation
from emonet.features.frontend.pipeline import preprocessed
from emonet.features.isc.correlation import Moments, cross_products, trend_products
from emonet.features.preprocess import Preprocess
from emonet.notes import note
from emonet.progress import Progress


@dataclass(frozen=True)
class TrialsByStimulus:
    """A study's trials, with a row for each showing and a column for each subject.

    A showing is everyone's first viewing of a stimulus, or everyone's second, and so on.

    Attributes:
        stimuli: The stimuli's names.
        subjects: The subjects' names.
        repeats: The showings of each stimulus, which lie in consecutive rows.
        trial: Indices into the study's trials, shape (showings, subjects). -1 is a viewing that is missing or has
            a gap.
    """

    stimuli: list[str]
    subjects: list[str]
    repeats: int
    trial: np.ndarray


def line_up(study: Study) -> TrialsByStimulus:
    """Match each trial with those in which other subjects saw the same stimulus, in the order of their sessions."""
    table = study.table
    if (table["stimulus"] == "").any():
        raise InputError(f"{study.name}: inter-subject correlation needs every trial's stimulus. Fill that column.")
    stimulus, stimuli = pd.factorize(table["stimulus"], sort=True)
    subject, subjects = pd.factorize(table["subject"], sort=True)
    by_session = table.sort_values("session", kind="stable")
    repeat = by_session.groupby(["stimulus", "subject"]).cumcount().sort_index().to_numpy()
    repeats = int(repeat.max()) + 1
    showing = stimulus * repeats + repeat

    has_gap = np.array([_has_gap(trial) for trial in study.trials])
    indices = np.full((len(stimuli) * repeats, len(subjects)), -1)
    indices[showing, subject] = np.where(has_gap, -1, np.arange(len(table)))
    _check_partners(study, indices, has_gap)
    return TrialsByStimulus(list(stimuli), list(subjects), repeats, indices)


def _has_gap(trial: Trial) -> bool:
    return len(trial.recording.stretches(trial.onset, trial.duration)) > 1


def _check_partners(study: Study, indices: np.ndarray, has_gap: np.ndarray) -> None:
    """Name the trials that get no ISC, and refuse a study in which none gets one."""
    n_viewers = (indices >= 0).sum(axis=1)
    broken = [study.trials[index].origin for index in np.flatnonzero(has_gap)]
    if broken:
        cause = (
            f"{len(broken)} trial(s) hold a gap, which puts them out of step with the stimulus: {listing(broken, 3)}."
        )
        remedy = "To use them, make them end before their gaps."
        if n_viewers.max() < 2:
            raise InputError(f"{study.name}: no two subjects saw a stimulus without a gap. {cause} {remedy}")
        note(f"{cause} They have no ISC. {remedy}")
    if n_viewers.max() < 2:
        raise InputError(
            f"{study.name}: no stimulus was seen by two subjects, so there is nothing to correlate. "
            "Give the same name in the stimulus column to trials that showed the same thing."
        )
    # In a row with one viewer, all other entries are -1.
    lonely = [study.trials[index].origin for index in indices[n_viewers == 1].max(axis=1)]
    if lonely:
        note(f"{len(lonely)} trial(s) have no partner with the same stimulus, and so no ISC: {listing(lonely, 3)}.")


def sum_products(
    study: Study,
    showings: TrialsByStimulus,
    preprocess: Preprocess,
    sfreq: float,
    *,
    units: Sequence[str] = (),
    trends: bool = False,
    device: torch.device | str = "cpu",
    progress: Progress,
) -> list[Moments]:
    """Read and preprocess the trials, and sum their products between and within subjects.

    Args:
        study: The study.
        showings: Its trials, from ``line_up``.
        preprocess: The preprocessing of each trial.
        sfreq: The sampling rate in Hz after preprocessing.
        units: Passed to ``Isolation``, which limits the signal that a filter may read around a trial.
        trends: Whether to give the moments of the signals' slow trends too.
        device: Where the products are computed and kept.
        progress: Reports the reading and the correlating.

    Returns:
        The moments of the signals, followed with ``trends`` by those of the trends. Each showing counts as a stimulus.
    """
    isolation = Isolation(study, units)
    present = showings.trial >= 0
    n_channels = len(study.channels)
    moments = _zero_moments(present, n_channels, device)
    trend_moments = _zero_moments(present, n_channels, device) if trends else None

    # Files are read subject by subject, but needed stimulus by stimulus. The disk holds them in between.
    with tempfile.TemporaryFile() as file:
        spool = _Spool(file, n_channels)
        advance = progress("Reading", int(present.sum()))
        for n_read, index in enumerate(np.sort(showings.trial[present]), 1):
            trial = study.trials[index]
            span = (trial.onset, trial.duration)
            limits = isolation.limits(trial, trial)
            try:
                signal = preprocessed(trial.recording, study.channels, study.rename, preprocess, sfreq, span, limits)
            except InputError as error:
                raise InputError(f"{trial.origin}: {error}") from error
            spool.write(index, signal)
            advance(n_read)

        advance = progress("Correlating", len(present))
        cropped = []
        for showing in np.flatnonzero(present.sum(axis=1) > 1):
            viewers = np.flatnonzero(present[showing])
            lengths = [spool.lengths[index] for index in showings.trial[showing, viewers]]
            n_times = min(lengths)
            if max(lengths) > n_times:
                cropped.append(showings.stimuli[showing // showings.repeats])
            x = np.zeros((len(showings.subjects), n_channels, n_times), np.float32)
            for viewer in viewers:
                x[viewer] = spool.read(showings.trial[showing, viewer])[:, :n_times]
            signals = torch.from_numpy(x).to(device)
            moments.between[showing], moments.within[showing] = cross_products(signals)
            if trend_moments is not None:
                trend_moments.between[showing], trend_moments.within[showing] = trend_products(signals, n_times / sfreq)
            advance(int(showing) + 1)
    if cropped:
        note(f"Trials of {listing(dict.fromkeys(cropped))} differ in length. For ISC they are cut to the shortest.")
    if trend_moments is None:
        return [moments]
    return [moments, trend_moments]


def _zero_moments(present: np.ndarray, n_channels: int, device: torch.device | str) -> Moments:
    """Allocate the moments for the viewings that are ``present`` (showings, subjects)."""
    n_showings, n_subjects = present.shape
    n_pairs = n_subjects * (n_subjects - 1) // 2
    return Moments(
        between=torch.zeros((n_showings, n_pairs, n_channels, n_channels), device=device),
        within=torch.zeros((n_showings, n_subjects, n_channels, n_channels), device=device),
        present=torch.from_numpy(present).to(device),
    )


class _Spool:
    """Keeps float32 signals (channels, times) in a file, by their trial's index. All are written before any is read."""

    def __init__(self, file: IO[bytes], n_channels: int) -> None:
        self._file = file
        self._n_channels = n_channels
        self._offsets: dict[int, int] = {}
        self.lengths: dict[int, int] = {}

    def write(self, index: int, signal: torch.Tensor) -> None:
        self._offsets[index] = self._file.tell()
        self.lengths[index] = signal.shape[1]
        self._file.write(signal.contiguous().numpy().data)

    def read(self, index: int) -> np.ndarray:
        self._file.seek(self._offsets[index])
        content = self._file.read(4 * self._n_channels * self.lengths[index])
        return np.frombuffer(content, np.float32).reshape(self._n_channels, -1)
