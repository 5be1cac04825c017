"""What every reader and simulator gives: trials, and where they came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from emonet.data.recording import Recording


@dataclass(frozen=True, eq=False)
class Trial:
    """A span of a recording, in seconds from its start.

    ``id`` is unique in its data set. ``origin`` says where the user can find the trial, for messages.
    ``columns`` holds labels, ratings and anything else, as text; an empty text is a missing value.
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

    @property
    def fields(self) -> dict[str, str]:
        """Everything that can be a target or define a split."""
        names = {"subject": self.subject, "session": self.session, "stimulus": self.stimulus}
        return {"trial": self.id, **self.columns, **names, "file": self.recording.name}


@dataclass(frozen=True)
class Dataset:
    name: str
    trials: list[Trial]
    simulated: bool = False
