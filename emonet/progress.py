"""How long work tells of its progress, without knowing who listens."""

from collections.abc import Callable

Advance = Callable[[float], None]  # hears how much is done so far
Progress = Callable[[str, int], Advance]  # opens a stage with a name and a length


def silent(stage: str, total: int) -> Advance:
    return lambda done: None
