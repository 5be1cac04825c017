"""What the user says about files that do not say it themselves."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from emonet.data.recording import MICROVOLTS_PER, Recording
from emonet.errors import InputError, as_list, check_choice, check_number, listing, repeated
from emonet.notes import note

_NEEDS = {
    "sfreq": "its sampling rate (--sfreq or data.sfreq, in Hz)",
    "unit": "its unit (--unit or data.unit: V, mV, uV or nV)",
    "channels": "its channels' names (--channels or data.channels, one for each column)",
}


@dataclass(frozen=True)
class Hints:
    """The sampling rate (Hz), unit, channel names and bits per sample that the user gave. None means not given."""

    sfreq: float | None = None
    unit: str | None = None
    channels: tuple[str, ...] | None = None
    bits: int | None = None

    def check_unused(self, source: object, recording: Recording) -> None:
        """Compare the user's rate and names with those of a file that states its own."""
        self.rate(source, recording.sfreq)
        if self.channels and self.channels != recording.channels:
            note(f"{recording.name} names its own channels, so channels is not used. data.rename changes names.")

    def rate(self, source: object, stated: float | None) -> float | None:
        """Give the file's rate in Hz, or else the user's. They must not disagree."""
        if stated is None:
            return self.sfreq
        check_number(f"The sampling rate in {source}", stated)
        if self.sfreq and not math.isclose(stated, self.sfreq, rel_tol=1e-4):
            raise InputError(
                f"{source} states a rate of {stated:g} Hz, but sfreq is {self.sfreq:g}. Leave sfreq out: "
                "it is for files that do not say."
            )
        return stated

    def voltage(self, source: object, stated: str | None) -> str | None:
        """Give the file's unit, or else the user's. They must not disagree."""
        if stated and self.unit and MICROVOLTS_PER[stated] != MICROVOLTS_PER[self.unit]:
            raise InputError(
                f"{source} states the unit {stated}, but unit is {self.unit}. Leave unit out: "
                "it is for files that do not say."
            )
        return stated or self.unit


def make_hints(
    sfreq: float | None = None, unit: str | None = None, channels: Any = None, bits: int | None = None
) -> Hints:
    """Validate the user's settings, and normalise the unit's spelling and the channel names."""
    if sfreq is not None:
        check_number("sfreq", sfreq)
    if bits is not None:
        check_choice("bits", bits, (16, 32))
    if unit is not None:
        unit = unit_named(str(unit)) or unit
        check_choice("unit", unit, MICROVOLTS_PER)
    if channels is not None:
        if hasattr(channels, "tolist"):
            channels = channels.tolist()
        # Hydra gives a name such as 3 as a number.
        channels = tuple(str(name).strip() for name in as_list(channels))
        if not channels or not all(channels):
            raise InputError("channels holds an empty name. Give one name for each channel.")
        check_distinct("channels", channels)
    return Hints(None if sfreq is None else float(sfreq), unit, channels, bits)


def unit_named(text: str) -> str | None:
    """Give the key of ``MICROVOLTS_PER`` that a text such as "uv" or "microvolts" stands for."""
    # UTF-8 that was decoded as Latin-1 turns the Greek mu into Î¼, and puts Â before the micro sign.
    plain = text.replace("Î¼", "u").casefold()
    plain = re.sub(r"[\s\-_.()\[\]â]", "", plain)
    short = plain.removesuffix("s").replace("volt", "v").replace("milli", "m").replace("nano", "n")
    short = re.sub("mi[ck]ro|mu|\N{GREEK SMALL LETTER MU}", "u", short)
    short = short.replace("мкв", "uv")  # Russian
    return {"v": "V", "mv": "mV", "uv": "uV", "nv": "nV"}.get(short)


def check_distinct(source: object, names: Sequence[str]) -> None:
    """Refuse channel names that occur more than once."""
    duplicates = repeated(names)
    if duplicates:
        raise InputError(f"{source} names {listing(duplicates)} more than once. Give each channel its own name.")


def unstated(source: object, detail: str = "", **known: object) -> InputError:
    """Make one error that asks for each of the keywords ``sfreq``, ``unit`` and ``channels`` that is None."""
    needs = [_NEEDS[key] for key, value in known.items() if value is None]
    return InputError(f"{source}{detail} does not say enough. Give {', and '.join(needs)}.")
