_target_: emonet.data.read_seed_iv
path: ???
features: null  # supplied features in place of signals, such as de_LDS
