"""Line trials up by stimulus and subject, and sum the products that inter-subject correlation needs."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from emonet.data.study import Study
from emonet.errors import InputError, listing
from emonet.features.frontend.isolation import Isolation
from emonet.features.frontend.pipeline import preprocessed
from emonet.features.isc.correlation import Moments, cross_products, trend_products
from emonet.features.preprocess import Preprocess
from emonet.notes import note
from emonet.progress import Progress


@dataclass(frozen=True)
class TrialsByStimulus:
    """``trial`` (showings, subjects) indexes the study's trials, and is -1 where a viewing is missing or has a gap.

    A showing is one of ``stimuli``, with ``repeats`` of them in a row: its first viewing by everyone, its second,
    and so on.
    """

    stimuli: list[str]
    subjects: list[str]
    repeats: int
    trial: np.ndarray


def line_up(study: Study) -> TrialsByStimulus:
    table = study.table
    if (table["stimulus"] == "").any():
        raise InputError(f"{study.name}: inter-subject correlation needs every trial's stimulus. Fill that column.")
    stimulus, stimuli = pd.factorize(table["stimulus"], sort=True)
    subject, subjects = pd.factorize(table["subject"], sort=True)
    repeat = table.sort_values("session", kind="stable").groupby(["stimulus", "subject"]).cumcount().sort_index()
    repeats = int(repeat.max()) + 1
    trial = np.full((len(stimuli) * repeats, len(subjects)), -1)
    gapped = np.array([len(each.recording.stretches(each.onset, each.duration)) > 1 for each in study.trials])
    trial[stimulus * repeats + repeat.to_numpy(), subject] = np.where(gapped, -1, np.arange(len(table)))
    viewers = (trial >= 0).sum(axis=1)
    if broken := [study.trials[index].origin for index in np.flatnonzero(gapped)]:
        cause = (
            f"{len(broken)} trial(s) hold a gap, which puts them out of step with the stimulus: {listing(broken, 3)}."
        )
        remedy = "To use them, make them end before their gaps."
        if viewers.max() < 2:
            raise InputError(f"{study.name}: no two subjects saw a stimulus without a gap. {cause} {remedy}")
        note(f"{cause} They have no ISC. {remedy}")
    if viewers.max() < 2:
        raise InputError(
            f"{study.name}: no stimulus was seen by two subjects, so there is nothing to correlate. "
            "Give the same name in the stimulus column to trials that showed the same thing."
        )
    if lonely := [study.trials[index].origin for index in trial[viewers == 1].max(axis=1)]:
        note(f"{len(lonely)} trial(s) have no partner with the same stimulus, and so no ISC: {listing(lonely, 3)}.")
    return TrialsByStimulus(list(stimuli), list(subjects), repeats, trial)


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
    """Give the moments of the signals and, with ``trends``, also those of their slow trends."""
    isolation, present = Isolation(study, units), showings.trial >= 0
    n_subjects, size = len(showings.subjects), len(study.channels)
    shapes = [(len(present), count, size, size) for count in (n_subjects * (n_subjects - 1) // 2, n_subjects)]
    seen = torch.from_numpy(present).to(device)
    results = [
        Moments(torch.zeros(shapes[0], device=device), torch.zeros(shapes[1], device=device), seen)
        for _ in range(1 + trends)
    ]
    # Files are read subject by subject, but needed stimulus by stimulus. The disk holds them in between.
    with tempfile.TemporaryFile() as spool:
        advance, places = progress("Reading", int(present.sum())), {}
        for index in np.sort(showings.trial[present]):
            trial = study.trials[index]
            span, limits = (trial.onset, trial.duration), isolation.limits(trial, trial)
            try:
                signal = preprocessed(trial.recording, study.channels, study.rename, preprocess, sfreq, span, limits)
            except InputError as error:
                raise InputError(f"{trial.origin}: {error}") from error
            places[index] = spool.tell(), signal.shape[1]
            spool.write(signal.contiguous().numpy().data)
            advance(len(places))

        advance, cropped = progress("Correlating", len(present)), []
        for showing in np.flatnonzero(present.sum(axis=1) > 1):
            viewers = np.flatnonzero(present[showing])
            lengths = [places[index][1] for index in showings.trial[showing, viewers]]
            if max(lengths) > min(lengths):
                cropped.append(showings.stimuli[showing // showings.repeats])
            x = np.zeros((n_subjects, size, min(lengths)), np.float32)
            for viewer, length in zip(viewers, lengths, strict=True):
                spool.seek(places[showings.trial[showing, viewer]][0])
                x[viewer] = np.frombuffer(spool.read(4 * size * length), np.float32).reshape(size, -1)[:, : x.shape[2]]
            signals = torch.from_numpy(x).to(device)
            results[0].between[showing], results[0].within[showing] = cross_products(signals)
            if trends:
                results[1].between[showing], results[1].within[showing] = trend_products(signals, x.shape[2] / sfreq)
            advance(int(showing) + 1)
    if cropped:
        note(f"Trials of {listing(dict.fromkeys(cropped))} differ in length. For ISC they are cut to the shortest.")
    return results
