"""Fit one model, or many, under Lightning.

``strategies.train`` is the entry point. It takes ``Fit`` objects (a model and its rows) and one ``Setup`` (what they
share), and hands each fit to one of three strategies:

- ``stacked`` trains many networks of one architecture as one batched module, a ``Stack``;
- ``single`` trains one network under an ordinary Trainer;
- ``solver`` runs a model that sees all its training data at once.
"""
