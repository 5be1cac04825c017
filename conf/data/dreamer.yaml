_target_: emonet.data.read_dreamer
path: ???
last: 60.0  # seconds at the end of each clip; null takes all of it
target: valence
threshold: 3
