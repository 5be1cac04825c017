"""Turn names, overrides and YAML into an ``Experiment``. Only this package composes configs."""
