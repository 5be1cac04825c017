"""Studies that train no decoder."""
