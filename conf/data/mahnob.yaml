_target_: emonet.data.read_mahnob
path: ???
target: valence
threshold: 5
