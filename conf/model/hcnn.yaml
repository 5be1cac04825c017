_target_: emonet.models.HCNN
lr: 0.02
batch_size: auto  # 50; from 10,000 training windows on, a hundredth of them up to 500
optimizer: adam
weight_decay: auto  # 0; with those larger batches, 0.1
patience: 10
min_steps: 200
loss: cross_entropy
label_smoothing: 0.0
input_noise: 1.0  # in standard deviations of each feature
temperature_scaling: true
