defaults:
  - _self_
  - protocol: null
  - data: table
  - launcher: null

checkpoint: ???
class_map: null  # the checkpoint's name for classes that go by another, as in 'class_map={happy:positive}'

data:
  target: null  # label, or the checkpoint's ratings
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

adapt: auto  # as in training; none keeps the checkpoint's own centre
smooth: null  # seconds; by default, the checkpoint's
device: cpu
seed: 0
out: runs/${now:%Y-%m-%d_%H-%M-%S}
figures: true
cache: true
format_version: 3  # of this file; a saved config from an earlier release keeps its meaning

hydra:
  help:
    template: |
      usage: emonet score CHECKPOINT data=... [key=value ...] [--allow MODULE.NAME] [-m]

      Score a checkpoint on another labelled study, with the statistics and the report of a run.

        emonet score runs/first/checkpoints/final.ckpt data=table data.path=other/trials.csv out=runs/transfer

      `data` takes the options of emonet train. Change any of these with key=value:

      $CONFIG
