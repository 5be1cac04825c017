"""Whether tests keep their level and intervals cover, on simulated studies. docs/calibration.md has the tables."""
