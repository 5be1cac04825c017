"""Cut a span of signal into windows."""

from dataclasses import dataclass

from emonet.errors import InputError, check_number


@dataclass
class Windowing:
    """Windows of ``length`` seconds, ``step`` seconds apart. With no step they abut; with no length there is one."""

    length: float | None = 1.0
    step: float | None = None

    def __post_init__(self) -> None:
        for name, seconds in {"length": self.length, "step": self.step}.items():
            if seconds is not None:
                check_number(f"window.{name}", seconds)
        if self.step and not self.length:
            raise InputError("window.step needs a window.length. Set that too, or set the step to null.")

    def cut(self, onset: float, duration: float, sfreq: float) -> tuple[range, int]:
        """Give the first sample of each whole window in a span of seconds, and a window's length in samples."""
        seconds = self.length or duration
        first, length, step = (round(time * sfreq) for time in (onset, seconds, self.step or seconds))
        if length < 2 or step < 1:
            raise InputError(
                f"The trial, window.length or window.step is too short at {sfreq:g} Hz. All are in seconds."
            )
        return range(first, first + round(duration * sfreq) - length + 1, step), length
