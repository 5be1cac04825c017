_target_: emonet.features.DifferentialEntropy
bands: [delta, theta, alpha, beta, gamma]
n_fft: null
