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
        length = round(seconds * sfreq)
        step = round((self.step or seconds) * sfreq)
        if length < 2 or step < 1:
            raise InputError(
                f"The trial, window.length or window.step is too short at {sfreq:g} Hz. All are in seconds."
            )
        first_start = round(onset * sfreq)
        last_start = first_start + round(duration * sfreq) - length
        return range(first_start, last_start + 1, step), length
