_target_: emonet.data.read_deap
path: ???
target: valence
threshold: 5
