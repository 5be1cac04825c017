"""A continuous signal, read on demand from a file, an MNE object or an array."""

from emonet.data.recording.arrays import from_array
from emonet.data.recording.base import MICROVOLTS_PER, Event, Recording, file_identity
from emonet.data.recording.mne_io import from_raw
from emonet.data.recording.opening import read_recording

__all__ = ["MICROVOLTS_PER", "Event", "Recording", "file_identity", "from_array", "from_raw", "read_recording"]
