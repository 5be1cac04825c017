_target_: emonet.features.BandPower
bands: [[4, 8], [8, 10], [8, 12], [12, 30], [30, 45]]
segment: 2.0  # seconds
asymmetry: null
