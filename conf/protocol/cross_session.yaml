_target_: emonet.evaluation.CrossSession
