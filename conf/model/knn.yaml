_target_: emonet.models.KNN
k: 5
