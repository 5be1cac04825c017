"""Making and saving figures, with no display and with users' text kept as text."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from emonet.files import atomic

_STYLE = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}


@contextmanager
def figure(path: Path, width: float, height: float, title: str) -> Iterator[Figure]:
    """Yield a figure of the given size in inches, and write it to ``path`` as PNG."""
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        drawn = Figure(figsize=(width, height), layout="constrained")
        drawn.suptitle(title, wrap=True)
        yield drawn
        with atomic(path) as file:
            drawn.savefig(file, format="png", dpi=120)
