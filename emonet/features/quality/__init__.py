"""Damaged signals: find gaps and bad channels, rebuild what can be rebuilt, and say what cannot."""
