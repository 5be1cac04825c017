"""Networks, which learn from minibatches and train together in stacks."""
