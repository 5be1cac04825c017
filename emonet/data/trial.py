"""What every reader and simulator gives: trials, and where they came from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from emonet.data.recording import Recording


@dataclass(frozen=True)
class Baseline:
    """The rest that goes with a trial: a span in seconds, of the trial's recording or of another."""

    recording: Recording
    onset: float
    duration: float


@dataclass(frozen=True)
class Supplied:
    """Features that a data set ships in place of signals.

    ``read()`` gives shape (windows, rows, bands), with one row for each channel of the trial's recording.
    Windows abut, and last ``length`` seconds.
    """

    name: str
    bands: Mapping[str, tuple[float, float]]
    length: float
    read: Callable[[], np.ndarray]


@dataclass(frozen=True, eq=False)
class Trial:
    """A span of a recording, in seconds from its start.

    ``id`` is unique in its data set. ``origin`` says where the user can find the trial, for messages.
    ``columns`` holds labels, ratings and anything else, as text; an empty text is a missing value.
    ``position`` ranks the trial in time among its subject's trials, where files and onsets do not.
    """

    recording: Recording
    id: str
    origin: str
    onset: float
    duration: float
    subject: str
    session: str = ""
    stimulus: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    baseline: Baseline | None = None
    supplied: Supplied | None = None
    position: int | None = None

    @property
    def unbroken(self) -> float:
        """The seconds of its longest stretch without a join, such as a pause in the recording."""
        _, duration = self.recording.longest_stretch(self.onset, self.duration)
        return duration

    @property
    def fields(self) -> dict[str, str]:
        """Everything that can be a target or define a split."""
        names = {"subject": self.subject, "session": self.session, "stimulus": self.stimulus}
        return {"trial": self.id, **self.columns, **names, "file": self.recording.name}


@dataclass(frozen=True)
class Dataset:
    """All the trials that a reader or a simulator gives, before any are chosen.

    ``advice`` says how to get labels, should the trials have none.
    ``spare`` trials count only if data.classes names their label: events called "bad", or from a second source.
    ``missing`` maps each subject whose download is incomplete to one of the absent files.
    ``chronological`` is false if the trials are not listed as they were presented, but by stimulus, say. Their order in
    time is then known only from ``Trial.position``.
    """

    name: str
    trials: list[Trial]
    simulated: bool = False
    advice: str = ""
    spare: Sequence[Trial] = ()
    missing: Mapping[str, str] = field(default_factory=dict)
    chronological: bool = True
