defaults:
  - _self_
  - protocol: null
  - data: simulated_eeg
  - analysis: isc
  - launcher: null

data:
  target: label  # ISC needs none
  classes: null
  threshold: null
  ties: low
  stimulus: null  # the column that names it, if not "stimulus"
  subjects: null
  picks: null
  rename: null
  extend: 0
  envelope: false
  probes: null
  screen: false

# In Hz. Nothing is filtered unless you ask.
preprocess:
  sfreq: null
  l_freq: null
  h_freq: null
  notch: null
  reference: null
  unreferenced: null  # channels that the reference leaves alone; by default, those that are not EEG

device: cpu
seed: 0
out: runs/${now:%Y-%m-%d_%H-%M-%S}
figures: true
format_version: 3  # of this file; a saved config from an earlier release keeps its meaning

hydra:
  help:
    template: |
      usage: emonet analyze [CONFIG.yaml] [key=value ...] [-m]

      Run a study that trains no decoder, and write its results, tables and figures to `out`.

        emonet analyze analysis=isc data=table data.path=study/trials.csv out=runs/isc

      `analysis` is isc, or one of GPFA's: alignment, differences or divergence.
      `data` takes the options of emonet train. Change any of these with key=value:

      $CONFIG
