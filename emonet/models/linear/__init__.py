"""What the logistic, the tangent-space and the low-rank model share: a batch of linear fits."""
