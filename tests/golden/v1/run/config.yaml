data:
  target: label
  classes: null
  threshold: null
  ties: low
  subjects: null
  picks:
  - F7
  - F8
  - T7
  - T8
  rename: null
  extend: 0
  envelope: false
  probes: null
  screen: false
  _target_: emonet.data.simulate_eeg
  n_subjects: 3
  n_sessions: 1
  n_trials: 6
  duration: 4
  sfreq: 200.0
  effect: 1.0
  subject_spread: 0.2
  session_spread: 0.1
  stimulus_spread: 0.0
  fingerprint: 0.1
  drift: 0.1
  response: 0.2
  seed: 0
preprocess:
  sfreq: null
  l_freq: 1.0
  h_freq: null
  notch:
  - 50
  - 60
  reference: null
  reject: null
window:
  length: 1.0
  step: null
validation:
  folds: 5
  use: 1
adapt: none
per_band: false
init: null
seed: 0
out: runs/golden
figures: false
cache: true
snapshot_seconds: 60
protocol:
  _target_: emonet.evaluation.protocols.CrossSubject
  folds: null
features:
  _target_: emonet.features.Covariance
  bands:
  - - 4
    - 47
  shrinkage: auto
model:
  _target_: emonet.models.CSP
  n_filters: 2
  classifier: lda
  C: 1.0
trainer:
  accelerator: auto
  devices: 1
  strategy: auto
  precision: 32-true
  max_epochs: 100
  gradient_clip_val: null
logger: null
