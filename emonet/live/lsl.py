"""Find streams of Lab Streaming Layer (LSL), and publish predictions as one. Only this file imports mne-lsl."""

import ctypes
from typing import Any

import pandas as pd

from emonet.errors import InputError, listing

_SEARCH = 1.0  # seconds that streams get to answer; LSL asks its known peers only after 0.5 s
_MOST_STREAMS = 1024


def library() -> Any:
    """Give ``mne_lsl.lsl``, which loads liblsl."""
    try:
        from mne_lsl import lsl
    except ImportError as error:
        raise InputError("LSL streams need an extra. In emonet's folder, run: pip install '.[live]'") from error
    return lsl


def visible_streams() -> list[Any]:
    """Give the ``StreamInfo`` of every stream that answers, sorted by name."""
    lsl = library()
    # mne-lsl's resolve_streams merges streams that are described alike, and would hide a program that runs twice.
    handles = (ctypes.c_void_p * _MOST_STREAMS)()
    count = lsl.load_liblsl.lib.lsl_resolve_all(ctypes.byref(handles), _MOST_STREAMS, ctypes.c_double(_SEARCH))
    streams = [lsl.stream_info._BaseStreamInfo(handles[index]) for index in range(count)]
    return sorted(streams, key=describe)


def describe(info: Any) -> str:
    """Give a line about a stream. Its own text is quoted, since anyone on the network can write it."""
    rate = f"{info.sfreq:g} Hz" if info.sfreq else "an irregular rate"
    return (
        f"{info.name!r}: {info.n_channels} channel(s) of type {info.stype!r} at {rate}, "
        f"source id {info.source_id!r}, on {info.hostname!r}"
    )


def named(name: str, streams: list[Any]) -> list[Any]:
    """Give the streams that have this name or source id."""
    return [info for info in streams if name in (info.name, info.source_id)]


def find_stream(name: str, attempts: int = 5) -> Any:
    """Give the ``StreamInfo`` of the one stream with this name or source id."""
    for _ in range(attempts):
        streams = visible_streams()
        matches = named(name, streams)
        if len(matches) > 1:
            raise InputError(several_streams(name, matches))
        if matches:
            return matches[0]
    seen = listing(repr(info.name) for info in streams) or "none"
    raise InputError(
        f"No stream is named {name!r}. Visible streams: {seen}. Start the device's LSL program, and check the firewall."
    )


def several_streams(name: str, matches: list[Any]) -> str:
    """Say that a name is ambiguous."""
    lines = [f"{len(matches)} streams are named {name!r}. Stop all but one, or give --stream a source id of its own."]
    lines += [f"  {describe(info)}" for info in matches]
    return "\n".join(lines)


class Outlet:
    """Publishes a sample for each row, at the row's timestamp.

    Its channels are the probabilities or ratings, and ``ok``, which is 1 or 0, if the rows have a ``quality``.
    """

    def __init__(self, name: str, no_rows: pd.DataFrame) -> None:
        lsl = library()
        channels = list(self._values(no_rows).columns)
        info = lsl.StreamInfo(name, "Predictions", len(channels), 0.0, "float32", f"emonet-{name}")
        info.set_channel_names(channels)
        self._outlet = lsl.StreamOutlet(info)

    def write(self, rows: pd.DataFrame) -> None:
        for values, timestamp in zip(self._values(rows).to_numpy("float32"), rows["timestamp"], strict=True):
            self._outlet.push_sample(values, timestamp)

    @staticmethod
    def _values(rows: pd.DataFrame) -> pd.DataFrame:
        values = rows.drop(columns=["timestamp", "onset", "prediction", "quality"], errors="ignore")
        if "quality" in rows:
            values["ok"] = rows["quality"] == "ok"
        return values
