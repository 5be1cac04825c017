defaults: [latent/power, _self_]
_target_: emonet.analysis.alignment.Alignment
splits: 1000
tol: 0.001
