_target_: emonet.features.Covariance
# Theta, alpha, beta and gamma, about as wide as band-pass filters pass them, and then all four together.
bands: [[3, 9], [7, 15], [11, 34], [26, 47], [4, 47]]
shrinkage: 0.01  # auto would all but erase the matrices of narrow bands
