_target_: emonet.evaluation.protocols.Fixed
# Each subject trains on the first trials of its sessions and is tested on the last: 9 and 6 in SEED.
column: split
test: [test]
per_subject: true
