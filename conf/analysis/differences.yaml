defaults: [latent/power, _self_]
_target_: emonet.analysis.differences.Differences
shuffles: 9999
