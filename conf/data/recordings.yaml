_target_: emonet.data.read_recordings
path: ???
duration: null  # seconds; by default, each event's own
marker: null  # the channel to take events from, in place of the annotations
# For files that do not say.
sfreq: null  # Hz
unit: null  # V, mV, uV or nV
channels: null
