"""Make trials of epochs, and keep together those that are parts of one trial."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from emonet.data.formats.epochs import Row, end_to_end, epoch_reader
from emonet.data.recording import Recording
from emonet.data.trial import Trial
from emonet.errors import listing
from emonet.notes import note

_PLACES = ("subject", "session", "stimulus")
_UNUSED = ("file", "onset", "duration", "baseline_onset", "baseline_duration")
TRIAL_KEYS = ("subject", "session", "run", "block", "trial")  # trials may be numbered anew in each of these
_LEAST_SHARED = 4  # samples


def epoch_trials(recording: Recording, *, defaults: Row | None = None, given: Row | None = None) -> list[Trial]:
    """Give each epoch as a trial with a recording of its own. ``defaults`` yield to its metadata, and ``given`` wins.

    Epochs with the same ``trial`` and label are one trial. So are those that overlap in time, if their rows agree.
    """
    name, rows = recording.name, [event.columns for event in recording.annotations]
    if unused := [column for column in _UNUSED if column in rows[0]]:
        note(f"{listing(unused)} in the metadata of epochs is not used, since each epoch is a trial as it is.")
    filled = ({key: cell for key, cell in row.items() if cell and key not in _UNUSED} for row in rows)
    rows = [{**(defaults or {}), **row, **(given or {})} for row in filled]
    trials, varying = [], set[str]()
    groups = _groups(name, rows, _overlapping(recording))
    for group in groups:
        row = {key: cell for key, cell in rows[group[0]].items() if all(rows[i].get(key) == cell for i in group)}
        varying |= set(rows[group[0]]) - set(row)
        row = dict.fromkeys((key for key in recording.annotations[0].columns if key not in _UNUSED), "") | row
        own = chosen_epochs(recording, group)
        trials.append(
            Trial(
                own,
                id=f"{name}:{group[0] + 1}",
                origin=own.name,
                onset=0.0,
                duration=own.duration,
                subject=row["subject"],
                session=row.get("session", ""),
                stimulus=row.get("stimulus", ""),
                columns={key: cell for key, cell in row.items() if key not in _PLACES},
            )
        )
    if len(groups) < len(rows):
        lost = f" {listing(sorted(varying))} changes within a trial, and has no value there." if varying else ""
        note(
            f"{name}: its {len(rows)} epochs count as {len(groups)} trials. Those that share a trial in the metadata, "
            f"or overlap in time, are kept on one side of every split.{lost}"
        )
    return trials


def _overlapping(recording: Recording) -> list[tuple[int, int]]:
    """Pair the epochs that were neighbours in their source, and share signal.

    Events of epochs that were made from an array are arbitrary, so the samples have to bear an overlap out.
    """
    length, onsets, pairs = recording.n_times // len(recording.annotations), recording.cut_at, []
    picks = [i for i, name in enumerate(recording.channels) if recording.kinds.get(name) not in ("stim", "misc")][:8]
    for a, b in pairwise(np.argsort(onsets, kind="stable").tolist()):
        shared = length - round((onsets[b] - onsets[a]) * recording.sfreq)
        if picks and shared >= _LEAST_SHARED:
            # Steps between samples survive a baseline correction.
            end = np.diff(recording.read(picks, (a + 1) * length - shared, (a + 1) * length)).ravel()
            start = np.diff(recording.read(picks, b * length, b * length + shared)).ravel()
            if end @ start > 0.9 * np.linalg.norm(end) * np.linalg.norm(start):
                pairs.append((a, b))
    return pairs


def _groups(name: str, rows: Sequence[Row], overlaps: Sequence[tuple[int, int]]) -> list[list[int]]:
    keys: list[object] = [
        tuple(row.get(column) for column in (*TRIAL_KEYS, "stimulus", "label")) if row.get("trial") else index
        for index, row in enumerate(rows)
    ]
    for a, b in overlaps:
        if rows[a] == rows[b]:
            keys[b] = keys[a]
    groups = defaultdict(list)
    for index, key in enumerate(keys):
        groups[key].append(index)
    if apart := [(a, b) for a, b in overlaps if keys[a] != keys[b]]:
        note(
            f"{name}: {len(apart)} pair(s) of epochs overlap in time, first {apart[0][0] + 1} and {apart[0][1] + 1}. "
            "A split within a subject can train and test on the same signal. Crop the epochs, or give those that "
            "belong together one value under trial in the metadata."
        )
    firsts = [rows[group[0]] for group in groups.values()]
    counts = Counter(tuple(row.get(column) for column in TRIAL_KEYS) for row in firsts if row.get("trial"))
    if mixed := [key[-1] for key, count in counts.items() if count > 1]:
        note(
            f"{name}: trial {listing(dict.fromkeys(mixed), 3)} has epochs of several labels or stimuli. Each of "
            "those counts as a trial, and a split within a subject can separate them."
        )
    return list(groups.values())


def chosen_epochs(recording: Recording, epochs: Sequence[int]) -> Recording:
    """Give some epochs as a recording. They count from 1 in its name, as in a trial table."""
    length, channels = recording.n_times // len(recording.annotations), range(len(recording.channels))
    name = f"{recording.name}, epoch {listing((index + 1 for index in epochs), 2)}"
    if len(epochs) == 1:
        return recording.excerpt(epochs[0] * length, (epochs[0] + 1) * length, name)

    def epoch(index: int) -> np.ndarray:
        return recording.read(channels, epochs[index] * length, (epochs[index] + 1) * length)

    read, identity = epoch_reader(epoch, length, np.ones(len(channels))), recording.identity
    own = replace(recording, name=name, read=read, cut_at=(), identity=identity and f"{identity} {list(epochs)}")
    return end_to_end(own, length, [recording.annotations[index].columns for index in epochs])
