_target_: emonet.data.simulate_emg
n_subjects: 6
n_trials: 16
duration: 20.0  # seconds
sfreq: 512.0
effect: 1.0  # 0 plants nothing
hum: 50.0  # Hz
rectified: ${data.envelope}
seed: 0
