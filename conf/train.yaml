defaults:
  - _self_
  - protocol: cross_subject
  - data: simulated_eeg
  - features: de
  - model: hcnn
  - optimizer: null
  - scheduler: null
  - augment: null
  - trainer: auto
  - logger: csv
  - experiment: null
  - optional preset: ${experiment}/${model}  # what a paper sets for one model only
  - optional preset/data: ${experiment}/${data}  # and for one data set only
  - launcher: null
  - search: null

# Shared by every data set; docs/data.md explains them.
data:
  target: label
  classes: null
  threshold: null
  ties: low  # or drop: ratings equal to the threshold
  stimulus: null  # the column that names it, if not "stimulus"
  subjects: null
  picks: null
  rename: null
  extend: 0
  envelope: false  # true for EMG that is already rectified
  probes: null  # intracranial: true finds them by name in files that do not type their channels
  screen: false  # true drops channels without a 1/f spectrum; auto does so if there are probes

# In Hz and µV; null switches a step off.
preprocess:
  sfreq: null
  l_freq: 1.0
  h_freq: null
  notch: [50, 60]
  reference: null  # or average, probe, or a list of channels
  unreferenced: null  # channels that the reference leaves alone; by default, those that are not EEG
  reject: null
  repair: true  # rebuild bad or absent scalp channels from the others
  quality: true  # flag unfit windows, take held values for a gap, and fit nothing to artefacts
  causal: false  # true filters from the past alone, so that live rows come without delay

# In seconds; without a step, windows abut. Without a length, each trial is one window.
window:
  length: 1.0
  step: null

# Training data is split into `folds` parts, and `use` of them are held out in turn.
validation:
  folds: 5
  use: 1

task: classification  # or regression, of the ratings in data.target
adapt: none  # or subject, standardize, running, baseline
context: 0  # seconds of a trial's past over which features are averaged
magnitudes: false  # true averages their absolute values too
align: none  # or dann, coral: a network also learns to make its training subjects look alike
align_weight: 1.0
smooth: 0  # seconds of the past over which predictions are averaged
per_band: false
new_stimuli: true  # if training and test share stimuli, also score on ones that are held out
compile: false  # torch.compile for networks, which pays on a GPU
init: null  # the checkpoint of a network to go on training
seed: 0
out: runs/${now:%Y-%m-%d_%H-%M-%S}
figures: true
cache: true  # or false, or a folder
snapshot_seconds: 60  # how often unfinished networks are saved, for resuming
format_version: 3  # of this file; a saved config from an earlier release keeps its meaning

hydra:
  help:
    template: |
      usage: emonet train [CONFIG.yaml] [key=value ...] [-m]

      Train and evaluate a model, and write scores, predictions and checkpoints to `out`.
      With -m, a list such as model=hcnn,svm makes one run for each value.
      The config.yaml of an earlier run repeats it.

        emonet train data=table data.path=study/trials.csv protocol=cross_subject out=runs/first

      Choose one of each with group=option:

      $APP_CONFIG_GROUPS
      Change any of these with key=value:

      $CONFIG
