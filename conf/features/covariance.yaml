_target_: emonet.features.Covariance
bands: [[4, 47]]
shrinkage: auto
