"""Let trials run on past the end of their stimulus."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from emonet.data.recording import Recording
from emonet.data.trial import Trial
from emonet.errors import check_number
from emonet.notes import note


def extend_trials(trials: Sequence[Trial], seconds: float) -> list[Trial]:
    """Lengthen each trial, but not past the end of its recording, across a join or into the next trial."""
    check_number("data.extend", seconds, least=0)
    if not seconds:
        return list(trials)
    onsets: dict[Recording, list[float]] = defaultdict(list)
    for trial in sorted(trials, key=lambda trial: trial.onset):
        onsets[trial.recording].append(trial.onset)
    extended = []
    n_cut_short = 0
    for trial in trials:
        room = _room_after(trial, onsets[trial.recording])
        extended.append(replace(trial, duration=trial.duration + min(room, seconds)))
        if room < seconds - 1e-6:
            n_cut_short += 1
    if n_cut_short:
        note(
            f"{n_cut_short} trial(s) got less than data.extend={seconds:g} s: "
            "the next trial or the file's end came first."
        )
    return extended


def _room_after(trial: Trial, onsets: Sequence[float]) -> float:
    """Give the seconds from a trial's end to the next join, the recording's end or the next of the sorted onsets."""
    recording = trial.recording
    end = trial.onset + trial.duration
    stop = round(end * recording.sfreq)
    _, stretch_stop = recording.unbroken(stop - 1, stop)
    limit = stretch_stop / recording.sfreq
    following = bisect_left(onsets, end - 1e-6)
    if following < len(onsets):
        limit = min(limit, onsets[following])
    return max(limit - end, 0)
