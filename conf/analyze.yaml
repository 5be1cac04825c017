defaults:
  - _self_
  - data: simulated_eeg
  - analysis: isc
  - launcher: null

data:
  subjects: null
  picks: null
  rename: null
  extend: 0

# In Hz. Nothing is filtered unless you ask.
preprocess:
  sfreq: null
  l_freq: null
  h_freq: null
  notch: null
  reference: null

device: cpu
seed: 0
out: runs/${now:%Y-%m-%d_%H-%M-%S}
figures: true

hydra:
  help:
    template: |
      usage: emonet analyze [CONFIG.yaml] [key=value ...] [-m]

      Run a study that trains no decoder, and write its results, tables and figures to `out`.

        emonet analyze analysis=isc data=table data.path=study/trials.csv out=runs/isc

      `data` takes the options of emonet train. Change any of these with key=value:

      $CONFIG
