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

_TRIAL_FIELDS = ("subject", "session", "stimulus")
_UNUSED = ("file", "onset", "duration", "baseline_onset", "baseline_duration")
TRIAL_KEYS = ("subject", "session", "run", "block", "trial")  # trials may be numbered anew in each of these
_LEAST_SHARED = 4  # samples


def epoch_trials(recording: Recording, *, defaults: Row | None = None, given: Row | None = None) -> list[Trial]:
    """Make a trial of each epoch, with a recording of its own.

    Epochs with the same ``trial`` and label are one trial. So are those that overlap in time, if their rows agree.

    Args:
        recording: An epoched recording. Each annotation's columns are the metadata of one epoch.
        defaults: Cells for the epochs whose metadata lacks them.
        given: Cells that override the metadata.
    """
    name = recording.name
    column_names = recording.annotations[0].columns
    unused = [column for column in _UNUSED if column in column_names]
    if unused:
        note(f"{listing(unused)} in the metadata of epochs is not used, since each epoch is a trial as it is.")
    rows = []
    for event in recording.annotations:
        filled = {key: cell for key, cell in event.columns.items() if cell and key not in _UNUSED}
        rows.append({**(defaults or {}), **filled, **(given or {})})
    empty_row = {key: "" for key in column_names if key not in _UNUSED}

    trials = []
    varying: set[str] = set()
    groups = _groups(name, rows, _overlapping(recording))
    for group in groups:
        constant = _constant_cells([rows[index] for index in group])
        varying |= set(rows[group[0]]) - set(constant)
        row = empty_row | constant
        excerpt = chosen_epochs(recording, group)
        trials.append(
            Trial(
                excerpt,
                id=f"{name}:{group[0] + 1}",
                origin=excerpt.name,
                onset=0.0,
                duration=excerpt.duration,
                subject=row["subject"],
                session=row.get("session", ""),
                stimulus=row.get("stimulus", ""),
                columns={key: cell for key, cell in row.items() if key not in _TRIAL_FIELDS},
            )
        )
    if len(groups) < len(rows):
        detail = f" {listing(sorted(varying))} changes within a trial, and has no value there." if varying else ""
        note(
            f"{name}: its {len(rows)} epochs count as {len(groups)} trials. Those that share a trial in the metadata, "
            f"or overlap in time, are kept on one side of every split.{detail}"
        )
    return trials


def _constant_cells(rows: Sequence[Row]) -> dict[str, str]:
    """Give the cells that are the same in all rows."""
    return {key: cell for key, cell in rows[0].items() if all(row.get(key) == cell for row in rows)}


def _overlapping(recording: Recording) -> list[tuple[int, int]]:
    """Pair the epochs that were neighbours in their source, and share signal.

    Events of epochs that were made from an array are arbitrary, so the samples have to bear an overlap out.
    """
    length = recording.n_times // len(recording.annotations)
    onsets = recording.cut_at
    kinds = [recording.kinds.get(name) for name in recording.channels]
    picks = [index for index, kind in enumerate(kinds) if kind not in ("stim", "misc")][:8]
    pairs = []
    for earlier, later in pairwise(np.argsort(onsets, kind="stable").tolist()):
        n_shared = length - round((onsets[later] - onsets[earlier]) * recording.sfreq)
        if not picks or n_shared < _LEAST_SHARED:
            continue
        earlier_stop = (earlier + 1) * length
        later_start = later * length
        # Steps between samples survive a baseline correction.
        tail = np.diff(recording.read(picks, earlier_stop - n_shared, earlier_stop)).ravel()
        head = np.diff(recording.read(picks, later_start, later_start + n_shared)).ravel()
        if tail @ head > 0.9 * np.linalg.norm(tail) * np.linalg.norm(head):  # cosine similarity
            pairs.append((earlier, later))
    return pairs


def _groups(name: str, rows: Sequence[Row], overlaps: Sequence[tuple[int, int]]) -> list[list[int]]:
    """Give the indices of the epochs that make up each trial."""
    keys: list[object] = []
    for index, row in enumerate(rows):
        if row.get("trial"):
            keys.append(tuple(row.get(column) for column in (*TRIAL_KEYS, "stimulus", "label")))
        else:
            keys.append(index)
    for earlier, later in overlaps:
        if rows[earlier] == rows[later]:
            keys[later] = keys[earlier]
    groups = defaultdict(list)
    for index, key in enumerate(keys):
        groups[key].append(index)

    separated = [(earlier, later) for earlier, later in overlaps if keys[earlier] != keys[later]]
    if separated:
        earlier, later = separated[0]
        note(
            f"{name}: {len(separated)} pair(s) of epochs overlap in time, first {earlier + 1} and {later + 1}. "
            "A split within a subject can train and test on the same signal. Crop the epochs, or give those that "
            "belong together one value under trial in the metadata."
        )
    _note_mixed_trials(name, [rows[group[0]] for group in groups.values()])
    return list(groups.values())


def _note_mixed_trials(name: str, rows: Sequence[Row]) -> None:
    """Warn of trial numbers that several groups of epochs share. ``rows`` has one row for each group."""
    numbered = [row for row in rows if row.get("trial")]
    counts = Counter(tuple(row.get(column) for column in TRIAL_KEYS) for row in numbered)
    mixed = [trial for (*_, trial), count in counts.items() if count > 1]
    if mixed:
        note(
            f"{name}: trial {listing(dict.fromkeys(mixed), 3)} has epochs of several labels or stimuli. Each of "
            "those counts as a trial, and a split within a subject can separate them."
        )


def chosen_epochs(recording: Recording, epochs: Sequence[int]) -> Recording:
    """Give some epochs as a recording. They count from 1 in its name, as in a trial table."""
    length = recording.n_times // len(recording.annotations)
    channels = range(len(recording.channels))
    name = f"{recording.name}, epoch {listing((index + 1 for index in epochs), 2)}"
    if len(epochs) == 1:
        return recording.excerpt(epochs[0] * length, (epochs[0] + 1) * length, name)

    def epoch(index: int) -> np.ndarray:
        return recording.read(channels, epochs[index] * length, (epochs[index] + 1) * length)

    read = epoch_reader(epoch, length, np.ones(len(channels)))
    identity = f"{recording.identity} {list(epochs)}" if recording.identity else ""
    chosen = replace(recording, name=name, read=read, cut_at=(), identity=identity)
    return end_to_end(chosen, length, [recording.annotations[index].columns for index in epochs])
