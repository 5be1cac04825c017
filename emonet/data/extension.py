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
    extended, cut = [], 0
    for trial in trials:
        recording, end = trial.recording, trial.onset + trial.duration
        last = round(end * recording.sfreq)
        limit, later = recording.unbroken(last - 1, last)[1] / recording.sfreq, onsets[recording]
        following = bisect_left(later, end - 1e-6)
        room = max(min([limit, *later[following : following + 1]]) - end, 0)
        extended.append(replace(trial, duration=trial.duration + min(room, seconds)))
        cut += room < seconds - 1e-6
    if cut:
        note(f"{cut} trial(s) got less than data.extend={seconds:g} s: the next trial or the file's end came first.")
    return extended
