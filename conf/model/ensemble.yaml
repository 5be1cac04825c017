# @package _global_
defaults:
  - override /features: null

model:
  _target_: emonet.models.ensemble.Ensemble
  # Options of `model`, each with any overrides of its own, as in 'svm features=bandpower model.C=10'.
  members: auto
  suited:  # what auto stands for
    classification:
      scalp: [tangent, lowrank]
      long_scalp: [tangent, lowrank, gru, logistic context=30 magnitudes=true model.C=0.0003]
      stored: [gru, logistic context=30 magnitudes=true model.C=0.0003]
      short_stored: [logistic, sae]
      intracranial: [tangent, lowrank, qda]
      emg: [valence_tracker, svm features=emg]
    regression:
      scalp: [tangent, lowrank]
      long_scalp: [tangent, lowrank, gru, logistic context=30 magnitudes=true model.C=0.0003]
      stored: [gru, logistic context=30 magnitudes=true model.C=0.0003]
      short_stored: [logistic, sae]
      intracranial: [tangent, lowrank]
      emg: [svm features=emg, knn features=emg]
    # What gru gains is mostly tied to the stimuli. Where a protocol holds those out, this takes its place.
    for_new_stimuli:
      gru: logistic context=30 model.C=0.0001

# auto is null if a member has that when it runs alone, as those for EMG do, and else 1.
window:
  length: auto
preprocess:
  l_freq: auto
  reference: auto  # this and the screening apply only if there are intracranial probes
data:
  screen: auto

# Held-out trials weigh the members and calibrate their sum. auto holds out each third of the training data in
# turn or, in a study of 500 trials or more, one fifth.
validation:
  folds: auto
  use: auto
