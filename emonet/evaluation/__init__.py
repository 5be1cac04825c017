"""Protocols, nested selection, scores and their statistics, and the run that ties them together."""
