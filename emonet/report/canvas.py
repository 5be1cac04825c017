"""Making and saving figures, with no display and with users' text kept as text."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from emonet.files import atomic

_STYLE = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
# Journals refuse the Type 3 fonts that Matplotlib embeds by default. Type 42 is TrueType.
_PAPER_STYLE = _STYLE | {"font.size": 8, "axes.titlesize": 8, "lines.linewidth": 1.2, "pdf.fonttype": 42}
_PAPER_STYLE |= {"figure.autolayout": False, "figure.constrained_layout.use": False}  # whatever the user has set
COLUMN_WIDTH = 3.4  # inches, in a paper with two columns


@contextmanager
def figure(path: Path, width: float, height: float, title: str) -> Iterator[Figure]:
    """Yield a figure of the given size in inches, and write it to ``path`` as PNG."""
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        drawn = Figure(figsize=(width, height), layout="constrained")
        drawn.suptitle(title, wrap=True)
        yield drawn
        with atomic(path) as file:
            drawn.savefig(file, format="png", dpi=120)


@contextmanager
def paper_figure(path: Path, height: float) -> Iterator[Figure]:
    """Yield a figure that is one column wide and ``height`` inches high. Write it to ``path`` as PNG, and as PDF."""
    with matplotlib.rc_context(_PAPER_STYLE):  # type: ignore[arg-type]
        layout = ConstrainedLayoutEngine()
        drawn = Figure(figsize=(COLUMN_WIDTH, height), layout=layout)
        yield drawn
        # Lay the figure out once. While it has a layout engine, saving draws it twice for each format.
        layout.execute(drawn)
        drawn.set_layout_engine(None)
        with atomic(path) as file:
            drawn.savefig(file, format="png", dpi=300)
        with atomic(path.with_suffix(".pdf")) as file:
            drawn.savefig(file, format="pdf", metadata={"CreationDate": None})


def legend_entries(panels: Iterable[Axes]) -> tuple[list[Artist], list[str]]:
    """Give the handles and labels of one legend for several panels, with each label once."""
    handle_of: dict[str, Artist] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        handle_of.update(zip(labels, handles, strict=True))
    return list(handle_of.values()), list(handle_of)


@dataclass(frozen=True)
class Gallery:
    """The figures of one report.

    Attributes:
        folder: Where the figures are saved.
        source: A line under every title, such as the model and the data.
        heading: The section of the report that new figures go to.
        suffix: Follows every file's name.
        sections: The title, caption and path of each figure so far, by heading. Copies of a gallery share it.
    """

    folder: Path
    source: str
    heading: str = "Figures"
    suffix: str = ""
    sections: dict[str, list[tuple[str, str, Path]]] = field(default_factory=dict)

    def under(self, heading: str) -> "Gallery":
        """Give a view of this gallery that puts new figures under another heading."""
        return replace(self, heading=heading)

    def figure(
        self, name: str, width: float, height: float, title: str, caption: str
    ) -> AbstractContextManager[Figure]:
        """Open a figure of the given size in inches. It is saved as ``name`` when the block ends."""
        path = self.folder / f"{name}{self.suffix}.png"
        self.sections.setdefault(self.heading, []).append((title, caption, path))
        return figure(path, width, height, f"{title}\n{self.source}")
