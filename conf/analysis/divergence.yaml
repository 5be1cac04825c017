defaults: [latent/power, _self_]
_target_: emonet.analysis.divergence.Divergence
shuffles: 999
