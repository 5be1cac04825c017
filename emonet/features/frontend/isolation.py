"""Keep filters from carrying signal between trials that a protocol puts on different sides."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from emonet.data.copies import describe_copies
from emonet.data.recording import Recording
from emonet.data.study import Study
from emonet.data.trial import Baseline, Trial
from emonet.errors import InputError

_TOUCHING = 1e-6  # seconds by which trials may overlap through rounding


class Isolation:
    """Trials are on different sides if they differ in subject or in any of ``units``."""

    def __init__(self, study: Study, units: Sequence[str]) -> None:
        columns = list(dict.fromkeys(["subject", *(unit for unit in units if unit in study.table)]))
        self._sides = dict(zip(study.trials, study.table.groupby(columns).ngroup(), strict=True))
        neighbours: dict[Recording, list[Trial]] = defaultdict(list)
        for trial in study.trials:
            neighbours[trial.recording].append(trial)
        self._neighbours = {
            recording: (own, np.array([(t.onset, t.onset + t.duration, self._sides[t]) for t in own]).T)
            for recording, own in neighbours.items()
        }
        substantial = [copy for copy in study.copies if copy.substantial]
        apart = [copy for copy in substantial if self._sides.get(copy.first) != self._sides.get(copy.second)]
        if apart:
            raise InputError(
                f"{describe_copies(apart)} This protocol could train on one and test on the other. Leave one of each "
                "out, or cut them so that they do not overlap. Epochs with one trial in their metadata stay together."
            )

    def limits(self, trial: Trial, span: Trial | Baseline) -> tuple[float, float]:
        """Give the stretch around a trial or its baseline, in seconds, with no join and no trial of another side."""
        recording = span.recording
        close = span.onset + span.duration
        first, last = recording.unbroken(round(span.onset * recording.sfreq), round(close * recording.sfreq))
        start = first / recording.sfreq
        end = last / recording.sfreq
        if recording not in self._neighbours:
            return start, end
        others, (onsets, ends, sides) = self._neighbours[recording]
        foreign = sides != self._sides[trial]
        before = foreign & (ends <= span.onset + _TOUCHING)
        after = foreign & (onsets >= close - _TOUCHING)
        clashing = foreign & ~before & ~after
        if clashing.any():
            raise InputError(
                f"{trial.origin}{'' if span is trial else ' (its baseline)'} and {others[clashing.argmax()].origin} "
                f"overlap in {recording.name}, so the same signal could be trained on and tested on. "
                "Give each its own onset and duration."
            )
        return float(ends[before].max(initial=start)), float(onsets[after].min(initial=end))
