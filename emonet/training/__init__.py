"""Fit models with Lightning: stacks of networks on minibatches, and solvers on all the data."""
