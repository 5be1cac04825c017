"""MAHNOB-HCI: a folder for each trial, with its ratings in XML and its signals in BDF."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from emonet.data.datasets.biosemi import read_biosemi, status_changes
from emonet.data.datasets.download import report_missing, require
from emonet.data.formats.edf import EdfLayout
from emonet.data.formats.memory import LARGEST_TABLE, check_file
from emonet.data.paths import existing
from emonet.data.recording import Recording, runs
from emonet.data.trial import Baseline, Dataset, Trial
from emonet.errors import InputError, listing
from emonet.notes import note

FILE = re.compile(r"session\.xml")
_RATINGS = {"valence": "feltVlnc", "arousal": "feltArsl", "control": "feltCtrl", "predictability": "feltPred"}
_EMOTIONS = {
    "0": "neutral",
    "1": "anger",
    "2": "disgust",
    "3": "fear",
    "4": "joy",
    "5": "sadness",
    "6": "surprise",
    "11": "amusement",
    "12": "anxiety",
}
# The rated trials that were published for each subject.
_PUBLISHED = {subject: 20 for subject in range(1, 31) if subject not in (12, 15)} | {3: 17, 9: 14, 16: 16}
_SHORTEST_PADDING = 16  # equal samples, which a live channel never has


def read_mahnob(path: str | Path) -> Dataset:
    """Read the rated trials under ``Sessions``. The baseline is the signal before the clip.

    Examples:
        >>> from emonet.data import read_mahnob
        >>> trials = read_mahnob("MAHNOB-HCI").trials
        >>> list(trials[0].columns)
        ['label', 'valence', 'arousal', 'control', 'predictability']
    """
    root = existing(path)
    trials = []
    n_unrated = 0
    absent = []
    for file in require(root, FILE, "Sessions/2/session.xml"):
        session = _parse(file)
        if not any(session.get(key) for key in ("feltEmo", *_RATINGS.values())):
            n_unrated += 1
            continue
        signals = _find_signals(file, session)
        if signals is None:
            absent.append(file.parent.name)
        else:
            trials.append(_trial(file, session, signals))
    if not trials:
        raise InputError(
            f"{root} has no session with both ratings and a BDF file. "
            "Download the emotion elicitation sessions, with their physiological track."
        )
    if n_unrated:
        note(f"Left out {n_unrated} session(s) with no ratings: neutral clips, or the tagging study.")
    if absent:
        note(f"MAHNOB-HCI is incomplete: it lacks the BDF file of session(s) {listing(absent)}.")
    _report_missing_trials(trials)
    return Dataset("MAHNOB-HCI", trials)


def _report_missing_trials(trials: Sequence[Trial]) -> None:
    counts = Counter(trial.subject for trial in trials)
    report_missing("MAHNOB-HCI", "subject(s)", _PUBLISHED, counts)
    incomplete = []
    for subject, published in _PUBLISHED.items():
        count = counts[str(subject)]
        if 0 < count < published:
            incomplete.append(f"{subject} ({count} of {published})")
    if incomplete:
        note(f"MAHNOB-HCI is incomplete: it lacks trials of subject(s) {listing(incomplete, 30)}.")


def _parse(path: Path) -> Any:
    from defusedxml import ElementTree

    check_file(path, LARGEST_TABLE)
    try:
        return ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path} cannot be read as plain XML: {error}. Download it again.") from error


def _find_signals(file: Path, session: Any) -> Path | None:
    """Give the BDF file that a ``session.xml`` names, or else any that lies beside it."""
    tracks = [track for track in session.iter("track") if track.get("type") == "Physiological"]
    named = [file.parent / PureWindowsPath(track.get("filename", "")).name for track in tracks]
    for path in (*named, *file.parent.glob("Part_*.bdf")):
        if path.is_file():
            return path
    return None


def _trial(file: Path, session: Any, signals: Path) -> Trial:
    subject = session.find("subject")
    if subject is None or not subject.get("id"):
        raise InputError(f"{file} does not name its subject. Download it again.")
    layout = EdfLayout(signals)
    times, codes = status_changes(layout)
    pulses = times[codes > 0].tolist()
    if len(pulses) != 2:
        raise InputError(
            f"{signals} has {len(pulses)} pulses in its status channel, not one at each end of the clip. "
            "Download it again, or move its folder away."
        )
    recording = read_biosemi(layout, f"{file.parent.name}/{signals.name}", {})
    first, last = _live_samples(layout)
    onset, end = pulses
    if first / layout.sfreq > onset or last / layout.sfreq < end:  # a dead channel, not padding
        first, last = 0, layout.n_times
    start = first / layout.sfreq
    emotion = session.get("feltEmo", "")
    ratings = {name: session.get(attribute, "") for name, attribute in _RATINGS.items()}
    recording = _without_padding(recording, first, last)
    return Trial(
        recording,
        id=file.absolute().parent.name,
        origin=str(signals),
        onset=onset,
        duration=end - onset,
        subject=subject.get("id"),
        session="1",
        stimulus=session.get("mediaFile", ""),
        columns={"label": _EMOTIONS.get(emotion, emotion), **ratings},
        baseline=Baseline(recording, start, onset - start) if start < onset else None,
    )


def _live_samples(layout: EdfLayout) -> tuple[int, int]:
    """Give the range of samples between the zeros that pad a file where nothing was recorded."""
    _, lengths = runs(layout.low_bytes(0))
    before = int(lengths[0]) if lengths[0] >= _SHORTEST_PADDING else 0
    after = int(lengths[-1]) if lengths[-1] >= _SHORTEST_PADDING else 0
    return before, layout.n_times - after


def _without_padding(recording: Recording, first: int, last: int) -> Recording:
    """Read the padding as NaN. Its step to an offset of several mV would ring through any filter."""

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        samples = np.arange(start, stop)
        return np.where((first <= samples) & (samples < last), recording.read(picks, start, stop), np.nan)

    return replace(recording, read=read)
