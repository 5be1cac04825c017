"""The features of every window of a study."""

import hashlib
import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emonet.data.study import Study
from emonet.data.trial import Trial
from emonet.errors import InputError, listing
from emonet.inference.frontend import Frontend, Windows

log = logging.getLogger(__name__)

_TOUCHING = 1e-6  # seconds by which trials may overlap through rounding


@dataclass(frozen=True)
class StudyWindows:
    """``table`` has a row for each row of ``x``: its trial's fields, its ``onset`` and its number, ``window``."""

    table: pd.DataFrame
    x: Tensor


def extract_windows(
    study: Study,
    frontend: Frontend,
    units: Sequence[str],
    device: torch.device,
    advance: Callable[[float], None],
) -> StudyWindows:
    """Compute features trial by trial. No filter reaches into a trial that differs in any of ``units``."""
    parts: list[Windows] = []
    for trial, limits in zip(study.trials, _limits(study, units), strict=True):
        try:
            windows = frontend.extract(
                trial.recording, (trial.onset, trial.duration), limits=limits, device=device
            )
        except InputError as error:
            raise InputError(f"{trial.origin}: {error}") from error
        parts.append(
            Windows(windows.x.cpu(), windows.onsets, windows.rejected, windows.flat, windows.amplitude)
        )
        advance(len(parts))
    _report(study, frontend, parts)
    table = study.table.loc[study.table.index.repeat([len(part.x) for part in parts])].reset_index(drop=True)
    table = table.assign(onset=np.concatenate([part.onsets for part in parts]), window=table.index)
    if lost := [name for name in study.classes if name not in set(table["label"])]:
        raise InputError(
            f"preprocess.reject={frontend.preprocess.reject:g} leaves no window of {listing(lost)}. The typical window "
            f"spans {np.median([part.amplitude for part in parts]):.0f} µV. Raise the limit, or drop noisy channels."
        )
    return StudyWindows(table, torch.cat([part.x for part in parts]))


def fingerprint(study: Study) -> str:
    """Hash the trials, their labels and their samples, whatever the files are called and wherever they lie."""
    digest = hashlib.sha256(
        study.table[["subject", "session", "stimulus", "label"]].to_csv(index=False).encode()
    )
    for trial in study.trials:
        recording = trial.recording
        start = round(trial.onset * recording.sfreq)
        stop = min(start + round(trial.duration * recording.sfreq), recording.n_times)
        digest.update(
            np.ascontiguousarray(recording.read(range(len(recording.channels)), start, stop), "f4").data
        )
    return digest.hexdigest()


def _limits(study: Study, units: Sequence[str]) -> list[tuple[float, float]]:
    """Give each trial the stretch of its recording that holds no trial from the other side of a split."""
    columns = ["subject", *(unit for unit in units if unit in study.table and unit != "subject")]
    sides = dict(zip(study.trials, study.table[columns].itertuples(index=False), strict=True))
    neighbours: dict[object, list[Trial]] = defaultdict(list)
    for trial in study.trials:
        neighbours[trial.recording].append(trial)
    limits = []
    for trial in study.trials:
        start, end = 0.0, trial.recording.duration
        for other in neighbours[trial.recording]:
            if sides[other] == sides[trial]:
                continue
            if other.onset + other.duration <= trial.onset + _TOUCHING:
                start = max(start, other.onset + other.duration)
            elif other.onset >= trial.onset + trial.duration - _TOUCHING:
                end = min(end, other.onset)
            else:
                raise InputError(
                    f"{trial.origin} and {other.origin} overlap in {trial.recording.name}, so the same signal could "
                    "be trained on and tested on. Give each trial its own onset and duration."
                )
        limits.append((start, end))
    return limits


def _report(study: Study, frontend: Frontend, parts: Sequence[Windows]) -> None:
    flat: dict[str, list[str]] = defaultdict(list)
    rejected: Counter[str] = Counter()
    for trial, label, part in zip(study.trials, study.table["label"], parts, strict=True):
        for channel in part.flat:
            flat[channel].append(trial.recording.name)
        rejected[label] += part.rejected
    for channel, files in flat.items():
        log.warning(
            f"Channel {channel} is flat in {len(files)} trial(s), in {listing(dict.fromkeys(files), 3)}. "
            "Its power is floored there. Leave it out with data.picks."
        )
    if odd := {
        t.recording.name: p.amplitude for t, p in zip(study.trials, parts, strict=True) if not p.plausible
    }:
        sizes = listing((f"{name} ({amplitude:.3g} µV)" for name, amplitude in odd.items()), 3)
        log.warning(f"Implausible peak-to-peak amplitude in {sizes}. Check the unit.")
    if rejected.total():
        log.warning(
            f"Left out {rejected.total()} window(s) above {frontend.preprocess.reject:g} µV peak to peak: "
            f"{listing(f'{count} of {label}' for label, count in rejected.items())}."
        )
    if emptied := [trial.origin for trial, part in zip(study.trials, parts, strict=True) if not len(part.x)]:
        log.warning(f"Left out {len(emptied)} trial(s) with every window rejected: {listing(emptied, 3)}.")
