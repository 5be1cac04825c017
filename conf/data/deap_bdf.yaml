_target_: emonet.data.read_deap_bdf
path: ???
target: valence
threshold: 5
