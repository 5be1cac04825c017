_target_: emonet.evaluation.protocols.CrossSession
