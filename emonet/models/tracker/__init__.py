"""The state-space model of valence of Yadav et al. (2019)."""

from emonet.models.tracker.model import ValenceTracker

__all__ = ["ValenceTracker"]
