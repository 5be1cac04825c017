"""Public data sets, read as they are downloaded. docs/datasets.md gives their layouts."""
