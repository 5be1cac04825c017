"""Carry out a study and keep it on disk."""
