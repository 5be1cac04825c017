_target_: emonet.data.read_faced
path: ???  # the original release, or its BIDS copy
features: null  # de or psd reads the supplied features in place of signals
