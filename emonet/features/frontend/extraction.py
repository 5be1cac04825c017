"""The features of every window of a study."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emonet.data.channels.matching import find_channels
from emonet.data.fingerprint import digest, fingerprint, marks
from emonet.data.ratings import window_ratings
from emonet.data.study import Study
from emonet.data.trial import Baseline, Supplied, Trial
from emonet.errors import InputError, listing
from emonet.features.frontend.adaptation import Centres
from emonet.features.frontend.cache import cached
from emonet.features.frontend.isolation import Isolation
from emonet.features.frontend.pipeline import Frontend, Windows
from emonet.features.frontend.rows import Rows
from emonet.features.joined import join, parts_of
from emonet.notes import note
from emonet.own_code import code_hash, name_of
from emonet.progress import Progress, silent

_MARKS = 4  # of each trial and channel


@dataclass(frozen=True)
class StudyWindows:
    """``table`` has a row for each row of ``x``: its trial's fields, its ``onset`` and its number, ``window``.
    A regression's targets are numbers there.

    ``fingerprint`` hashes the trials, their labels and their samples, wherever the files lie, and ``rests`` those of
    the baselines in use. ``centres`` are what adaptation has taken from ``x``.
    A checkpoint keeps the ``marks`` of its trials.
    """

    study: Study
    frontend: Frontend
    table: pd.DataFrame
    x: Rows
    fingerprint: str
    centres: Centres
    rests: str = ""
    marks: Mapping[str, list[int]] = field(default_factory=dict)


def extract_windows(
    study: Study,
    frontend: Frontend,
    units: Sequence[str],
    *,
    adapt: str = "none",
    device: torch.device | str = "cpu",
    cache: Path | None = None,
    progress: Progress = silent,
) -> StudyWindows:
    """Compute features trial by trial. No filter reaches into a trial that differs in any of ``units``."""
    isolation, source = Isolation(study, units), frontend.features.origin()[0]
    code = [code_hash(part.origin()[0]) for part in parts_of(frontend.features)]

    def extract(stage: str, spans: Sequence[Trial | Baseline], reduce: Callable[[Tensor], Tensor]) -> tuple[Rows, Any]:
        limits = [isolation.limits(trial, span) for trial, span in zip(study.trials, spans, strict=True)]

        def compute(store: Callable[[Tensor], None]) -> list[dict[str, Any]]:
            advance, facts = progress(stage, len(spans)), []
            for trial, span, limit in zip(study.trials, spans, limits, strict=True):
                try:
                    windows = span_windows(frontend, span, limit, device)
                    if not windows.x.isfinite().all():
                        raise InputError(
                            f"{name_of(source)} gives NaN or infinite features. Floor its logarithms and divisors."
                        )
                    store(reduce(windows.x).cpu())
                except InputError as error:
                    raise InputError(f"{trial.origin}: {error}") from error
                facts.append(_facts(windows) | {"digest": digest(span), "marks": trial_marks(frontend, span, _MARKS)})
                advance(len(facts))
            return facts

        sources = [
            (span.recording.identity, span.recording.channels, span.onset, span.duration, getattr(span, "id", None))
            for span in spans
        ]
        key = (stage, frontend, code, sources, limits, torch.device(device).type)
        return cached(
            cache if None not in code and all(span.recording.identity for span in spans) else None, key, compute
        )

    def centre(x: Tensor) -> Tensor:
        if not len(x):
            raise InputError("preprocess.reject leaves no window of its baseline. Raise the limit.")
        return frontend.features.centre(x)[None]

    resting, rests = extract("Baselines", _baselines(study), centre) if adapt == "baseline" else (None, [])
    x, facts = extract("Features", study.trials, lambda x: x)
    _report(study, frontend, facts)
    table = study.table.loc[study.table.index.repeat([len(each["onsets"]) for each in facts])].reset_index(drop=True)
    table = table.assign(onset=np.concatenate([each["onsets"] for each in facts]), window=table.index)
    if lost := [name for name in study.classes if name not in set(table["label"])]:
        raise InputError(
            f"preprocess.reject={frontend.preprocess.reject:g} leaves no window of {listing(lost)}. The typical window "
            f"spans {np.median([each['amplitude'] for each in facts]):.0f} µV. Raise the limit, or drop noisy channels."
        )
    labels = study.table[["subject", "session", "stimulus", "label"]]
    ratings = window_ratings(study, table, frontend.window.length)
    table, rated = table.assign(**ratings), [f"{name} {study.table[name].tolist()}" for name in ratings]
    hashed = fingerprint(labels, [*(each["digest"] for each in facts), *rated])
    marked = {trial.id: each["marks"] for trial, each in zip(study.trials, facts, strict=True)}
    centres = Centres(adapt, frontend.features, table)
    x = centres.remove(x, {} if resting is None else dict(zip(study.table["trial"], resting[:], strict=True)))
    return StudyWindows(study, frontend, table, x, hashed, centres, "".join(each["digest"] for each in rests), marked)


def trial_marks(frontend: Frontend, trial: Trial | Baseline, most: int | None = None) -> list[int]:
    if not isinstance(trial, Trial) or trial.supplied:
        return []
    return marks(trial, find_channels(trial.recording, frontend.channels[:2], frontend.rename), most)


def _baselines(study: Study) -> list[Baseline]:
    if bare := [trial.origin for trial in study.trials if trial.baseline is None]:
        raise InputError(
            f"adapt=baseline needs a baseline for every trial, and {listing(bare, 3)} have none. "
            "In a trial table, fill the columns baseline_onset and baseline_duration."
        )
    return [trial.baseline for trial in study.trials if trial.baseline]


def span_windows(
    frontend: Frontend, span: Trial | Baseline, limits: tuple[float, float] | None, device: torch.device | str
) -> Windows:
    """Compute the features of a trial or a baseline, or read those that its data set ships."""
    supplied: Supplied | None = getattr(span, "supplied", None)
    if supplied is None:
        return frontend.extract(span.recording, (span.onset, span.duration), limits=limits, device=device)
    rows = find_channels(span.recording, frontend.channels, frontend.rename)
    values, names = torch.from_numpy(supplied.read()[:, rows].astype(np.float32)), list(supplied.bands)
    parts = [values[..., [names.index(name) for name in part.bands]] for part in parts_of(frontend.features)]
    x = join(parts) if len(parts) > 1 else parts[0]
    if not x.isfinite().all():
        raise InputError(f"{supplied.name} holds NaN or infinite values. Choose other data.features.")
    return Windows(x, span.onset + supplied.length * np.arange(len(x)), 0, [], None)


def _facts(windows: Windows) -> dict[str, Any]:
    names = ("rejected", "flat", "amplitude", "plausible", "clipped", "lacks_lead")
    return {"onsets": windows.onsets.tolist()} | {name: getattr(windows, name) for name in names}


def _report(study: Study, frontend: Frontend, facts: Sequence[dict[str, Any]]) -> None:
    flat: dict[str, list[str]] = defaultdict(list)
    rejected: Counter[str] = Counter()
    odd, emptied = {}, []
    for trial, label, each in zip(study.trials, study.table["label"], facts, strict=True):
        for channel in each["flat"]:
            flat[channel].append(trial.recording.name)
        rejected[label] += each["rejected"]
        if not each["plausible"]:
            odd[trial.recording.name] = f"{trial.recording.name} ({each['amplitude']:.3g} µV)"
        if not each["onsets"]:
            emptied.append(trial.origin)
    for channel, files in flat.items():
        note(
            f"Channel {channel} is flat in {len(files)} trial(s), in {listing(dict.fromkeys(files), 3)}. "
            "Its power is floored there. Leave it out with data.picks."
        )
    if clipped := {
        f"{name} in {t.recording.name}": 0 for t, f in zip(study.trials, facts, strict=True) for name in f["clipped"]
    }:
        note(f"The signal looks clipped, so its power is too low: {listing(clipped, 3)}. Check the gain.")
    if short := [trial.origin for trial, each in zip(study.trials, facts, strict=True) if each["lacks_lead"]]:
        note(
            f"{len(short)} trial(s) have less than features.before of free signal before them, so their own start is "
            f"mirrored there: {listing(short, 3)}. If they have no rest, set features.before=0."
        )
    if odd:
        note(f"Implausible peak-to-peak amplitude in {listing(odd.values(), 3)}. Check the unit.")
    if rejected.total():
        note(
            f"Left out {rejected.total()} window(s) above {frontend.preprocess.reject:g} µV peak to peak: "
            f"{listing(f'{count} of {label}' for label, count in rejected.items())}."
        )
    if emptied:
        note(f"Left out {len(emptied)} trial(s) with every window rejected: {listing(emptied, 3)}.")
