"""Cut a span of signal into windows."""

from dataclasses import dataclass

from emonet.errors import InputError, check_number


@dataclass
class Windowing:
    """Windows of ``length`` seconds, ``step`` seconds apart; without a step they abut."""

    length: float = 1.0
    step: float | None = None

    def __post_init__(self) -> None:
        check_number("window.length", self.length)
        if self.step is not None:
            check_number("window.step", self.step)

    def samples(self, sfreq: float) -> tuple[int, int]:
        """Give the length and the step in whole samples."""
        length, step = round(self.length * sfreq), round((self.step or self.length) * sfreq)
        if length < 2 or step < 1:
            raise InputError(f"window.length or window.step is too short at {sfreq:g} Hz. Both are in seconds.")
        return length, step

    def starts(self, onset: float, duration: float, sfreq: float) -> range:
        """Give the first sample of each whole window in a span given in seconds."""
        length, step = self.samples(sfreq)
        first = round(onset * sfreq)
        return range(first, first + round(duration * sfreq) - length + 1, step)
