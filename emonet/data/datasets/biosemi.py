"""The BioSemi recordings of DEAP and MAHNOB-HCI."""

from collections.abc import Mapping, Sequence

import mne
import numpy as np

from emonet.data.formats.edf import EdfLayout
from emonet.data.formats.memory import recent
from emonet.data.formats.mne_io import from_raw, reading
from emonet.data.recording import Recording, file_identity, runs
from emonet.errors import InputError, listing

_GENEVA = (
    "Fp1 AF3 F3 F7 FC5 FC1 C3 T7 CP5 CP1 P3 P7 PO3 O1 Oz Pz Fp2 AF4 Fz F4 F8 FC6 FC2 Cz C4 T8 CP6 CP2 P4 P8 PO4 O2"
)
EEG_CHANNELS = tuple(_GENEVA.split())


def read_biosemi(layout: EdfLayout, name: str, pairs: Mapping[str, tuple[str, str]]) -> Recording:
    """Give the 32 EEG channels in one order, whatever the file's, then the difference of each of ``pairs``.

    MNE opens the file only when samples are read, because a data set has hundreds of files.
    """
    sources = [(channel,) for channel in EEG_CHANNELS] + list(pairs.values())
    needed = [channel for source in sources for channel in source]
    missing = [channel for channel in needed if layout.channels.count(channel) != 1]
    if missing:
        raise InputError(f"{layout.path} lacks the channels {listing(missing)}. Check that it is the right file.")

    def open_file() -> Recording:
        with reading(str(layout.path)):
            return from_raw(mne.io.read_raw_bdf(layout.path, include=needed, verbose="error"), name)

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        file = recent(open_file)
        wanted = list(dict.fromkeys(channel for pick in picks for channel in sources[pick]))
        samples = file.read([file.channels.index(channel) for channel in wanted], start, stop)
        by_channel = dict(zip(wanted, samples, strict=True))
        rows = []
        for pick in picks:
            channel, *reference = sources[pick]
            rows.append(by_channel[channel] - by_channel[reference[0]] if reference else by_channel[channel])
        return np.stack(rows)

    kinds = {channel: channel[-3:].lower() for channel in pairs}  # as in zEMG
    identity = f"{file_identity(layout.path)} {dict(pairs)}"
    return Recording(name, layout.sfreq, (*EEG_CHANNELS, *pairs), layout.n_times, read, kinds, identity=identity)


def status_changes(layout: EdfLayout) -> tuple[np.ndarray, np.ndarray]:
    """Give the time in seconds and the new code of each change in the status channel.

    It is the last channel, though its name may be blank. Only its low 8 bits are the code.
    """
    codes = layout.low_bytes(-1)
    starts, _ = runs(codes)
    changes = starts[1:]
    return changes / layout.sfreq, codes[changes]
