_target_: emonet.data.read_table
path: ???
