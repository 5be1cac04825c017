_target_: emonet.data.read_table
path: ???
# For files that do not say.
sfreq: null  # Hz
unit: null  # V, mV, uV or nV
channels: null
