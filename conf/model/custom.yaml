# Your nn.Module, LightningModule or scikit-learn classifier. Add its own settings as +model.width=32.
# +model.input, +model.standardize and +model.extras are described in docs/extending.md.
_target_: ???
# null leaves a setting to your constructor if that names it, and else to these defaults:
lr: null  # 0.001
batch_size: null  # 50
weight_decay: null  # 0
patience: null  # 10 epochs
min_steps: null  # 200
input_noise: null  # 0
temperature_scaling: null  # false
