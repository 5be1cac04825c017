"""Protocols, nested selection, scores and their statistics, and the run that ties them together."""

from emonet.evaluation.protocols import (
    CrossSession,
    CrossSubject,
    CrossSubjectStimulus,
    Finetune,
    Fixed,
    ShuffledWindows,
    WithinSubject,
)

__all__ = [
    "CrossSession",
    "CrossSubject",
    "CrossSubjectStimulus",
    "Finetune",
    "Fixed",
    "ShuffledWindows",
    "WithinSubject",
]
