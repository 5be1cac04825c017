"""Tell the user what was amiss in the signals of a study."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from emonet.data.study import Study
from emonet.errors import listing
from emonet.features.frontend.pipeline import Windows
from emonet.notes import note

Findings = dict[str, Any]  # of one trial, as plain data that the cache can hold


def findings_of(windows: Windows) -> Findings:
    names = ("rejected", "flat", "amplitude", "plausible", "clipped", "lacks_lead")
    return {"onsets": windows.onsets.tolist()} | {name: getattr(windows, name) for name in names}


def note_findings(study: Study, findings: Sequence[Findings], reject: float | None) -> None:
    """Make one note for each kind of fault. ``findings`` has an entry for each trial."""
    flat: dict[str, list[str]] = defaultdict(list)
    rejected: Counter[str] = Counter()
    clipped, short, emptied = [], [], []
    implausible = {}
    for trial, label, found in zip(study.trials, study.table["label"], findings, strict=True):
        file = trial.recording.name
        for channel in found["flat"]:
            flat[channel].append(file)
        clipped += [f"{channel} in {file}" for channel in found["clipped"]]
        rejected[label] += found["rejected"]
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
    if emptied:
        note(f"Left out {len(emptied)} trial(s) with every window rejected: {listing(emptied, 3)}.")
