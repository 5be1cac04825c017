_target_: emonet.features.Spectrum
bands: [[4, 45]]
segment: 4.0  # seconds
electrodes: [Cz]  # null takes all
