_target_: emonet.features.Spectrum
bands: [[4, 45]]
segment: 1.0  # seconds
electrodes: null  # all, or a list such as [Cz]
