_target_: lightning.pytorch.loggers.TensorBoardLogger
name: ""
default_hp_metric: false
