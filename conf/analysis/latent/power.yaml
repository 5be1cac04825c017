# @package _global_
analysis:
  band: null  # the highest that the rate allows; or a name such as beta, or [low,high] in Hz
  rate: 20.0  # steps a second
  log: true
  n_latents: 3

# Both apply only if there are intracranial probes.
data:
  screen: auto
preprocess:
  reference: auto
