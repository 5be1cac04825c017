_target_: emonet.features.TimeStatistics
