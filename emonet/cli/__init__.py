"""The command line: turns flags and Hydra configs into calls."""
