"""Tell the user what was amiss in the signals of a study."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from emonet.data.study import Study
from emonet.errors import listing
from emonet.features.frontend.pipeline import Frontend, Windows
from emonet.features.quality.faults import check_repairable, describe_faults
from emonet.features.quality.measures import Quality
from emonet.notes import note

Findings = dict[str, Any]  # of one trial, as plain data that the cache can hold

_MOST_FILES = 5
_UNEVEN = 0.1  # difference between two classes in the share of their windows that is affected


def findings_of(windows: Windows) -> Findings:
    names = ("rejected", "lost", "first_gap", "flat", "amplitude", "plausible", "clipped", "lacks_lead")
    return {"onsets": windows.onsets.tolist()} | {name: getattr(windows, name) for name in names}


def note_findings(study: Study, findings: Sequence[Findings], reject: float | None) -> None:
    """Make one note for each kind of fault. ``findings`` has an entry for each trial."""
    flat: dict[str, list[str]] = defaultdict(list)
    rejected: Counter[str] = Counter()
    lost: Counter[str] = Counter()
    total: Counter[str] = Counter()
    with_gaps: dict[str, str] = {}
    clipped, short, emptied = [], [], []
    implausible = {}
    for trial, label, found in zip(study.trials, study.table["label"], findings, strict=True):
        file = trial.recording.name
        for channel in found["flat"]:
            flat[channel].append(file)
        clipped += [f"{channel} in {file}" for channel in found["clipped"]]
        rejected[label] += found["rejected"]
        lost[label] += found["lost"]
        total[label] += len(found["onsets"]) + found["rejected"] + found["lost"]
        if found["lost"]:
            with_gaps.setdefault(file, f"{file} ({found['first_gap']})")
        if found["lacks_lead"]:
            short.append(trial.origin)
        if not found["plausible"]:
            implausible[file] = f"{file} ({found['amplitude']:.3g} µV)"
        if not found["onsets"]:
            emptied.append(trial.origin)

    for channel, files in flat.items():
        note(
            f"Channel {channel} is flat in {len(files)} trial(s), in {listing(dict.fromkeys(files), 3)}. "
            "Its power is floored there. Leave it out with data.picks."
        )
    if clipped:
        note(
            f"The signal looks clipped, so its power is too low: {listing(dict.fromkeys(clipped), 3)}. Check the gain."
        )
    if short:
        note(
            f"{len(short)} trial(s) have less than features.before of free signal before them, so their own start is "
            f"mirrored there: {listing(short, 3)}. If they have no rest, set features.before=0."
        )
    if implausible:
        note(f"Implausible peak-to-peak amplitude in {listing(implausible.values(), 3)}. Check the unit.")
    if rejected.total():
        by_class = listing(f"{count} of {label}" for label, count in rejected.items())
        note(f"Left out {rejected.total()} window(s) above {reject:g} µV peak to peak: {by_class}.")
    if lost.total():
        note(
            f"Left out {lost.total()} window(s) that touch a gap{_by_class(lost)}. "
            f"They are in {listing(with_gaps.values(), 3)}."
        )
    if emptied:
        note(f"Left out {len(emptied)} trial(s) with every window rejected or in a gap: {listing(emptied, 3)}.")
    _note_uneven("left out", lost + rejected, total, "The score holds only for the rest, and can be biased.")


def check_recordings(study: Study, table: pd.DataFrame, quality: Quality, frontend: Frontend) -> None:
    """Refuse a study with a recording that is beyond repair. ``table`` has a row for each window."""
    if not frontend.rebuildable or quality.sound.all():
        return
    seconds: dict[str, float] = defaultdict(float)
    for trial in study.trials:
        seconds[trial.recording.name] += trial.duration
    for file, rows in table.groupby("file").indices.items():
        check_repairable(str(file), quality[rows], frontend.measured_channels, seconds[str(file)])


def note_quality(table: pd.DataFrame, quality: Quality, frontend: Frontend, is_artefact: np.ndarray) -> None:
    """Say which channels were bad, and how many windows are artefacts. ``table`` has a row for each window."""
    labels = table["label"].to_numpy()
    is_faulty = quality.faults.any(axis=1)
    is_repaired = is_faulty & quality.sound
    for verb, chosen in (("Rebuilt", is_repaired), ("Could not rebuild", is_faulty & ~quality.sound)):
        rows = np.flatnonzero(chosen)
        of_files = sorted(table.iloc[rows].groupby("file").indices.items(), key=lambda item: -len(item[1]))
        described = [
            f"{listing(describe_faults(quality[rows[own]], frontend.measured_channels), 4)} in {file}"
            for file, own in of_files[:_MOST_FILES]
        ]
        if described:
            note(
                f"{verb} bad channels in {len(rows)} of {len(table)} windows, in {len(of_files)} recording(s). "
                f"Most of all: {'; '.join(described)}."
            )
    _note_uneven(
        "repaired", Counter(labels[is_repaired]), Counter(labels), "A model can learn that, and not the brain."
    )
    if is_artefact.any():
        counts = Counter(labels[is_artefact])
        note(
            f"{counts.total()} window(s) are artefacts, far from their subject's usual amplitude{_by_class(counts)}. "
            "Nothing is fitted to them, but they are tested."
        )


def _by_class(counts: Counter[str]) -> str:
    """Give ": 3 of sad, 0 of happy", or nothing for a study without classes."""
    if set(counts) == {""}:
        return ""
    return ": " + listing((f"{count} of {label}" for label, count in counts.items()), 30)


def _note_uneven(what: str, counts: Counter[str], total: Counter[str], consequence: str) -> None:
    shares = {label: counts[label] / total[label] for label in total if total[label]}
    most = max(shares, key=shares.__getitem__)
    least = min(shares, key=shares.__getitem__)
    if shares[most] - shares[least] >= _UNEVEN:
        note(
            f"The classes differ in how many windows were {what}: {shares[most]:.0%} of {most}, but "
            f"{shares[least]:.0%} of {least}. {consequence}"
        )
