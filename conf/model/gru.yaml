_target_: emonet.models.GRU
encoder: linear  # of each window; or hcnn
width: 128
hidden: 32
input_dropout: 0.1
dropout: 0.2
memory: 60  # windows; a longer trial is cut into several sequences for training
viewings: 3  # of one stimulus, mixed into each training sequence; 1 mixes none
time_locked: true  # learn what happens at each moment after the onset of a shared stimulus
epochs: 15  # over which the learning rate falls to zero
lr: 0.01
batch_size: 64  # sequences
optimizer: adam
weight_decay: 0.1
patience: 10
min_steps: 100
label_smoothing: 0.1
input_noise: 0.0
temperature_scaling: true
