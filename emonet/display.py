"""What a model, a kind of feature or an analysis has to show, as plain data. ``report`` draws it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple


class Line(NamedTuple):
    """A curve, or several over the same ``x``.

    Attributes:
        x: Shape (points,).
        y: Shape (points,) or (points, lines).
        colour: An index into the palette.
        band: The lower and upper edge of a shaded band around the curve.
    """

    x: Any
    y: Any
    label: str = ""
    colour: int | None = None
    style: Literal["solid", "faint", "dots", "steps"] = "solid"
    band: tuple[Any, Any] | None = None


class Rule(NamedTuple):
    """A horizontal line at a level to compare with or, if ``upright``, a vertical one at a measured value."""

    at: float
    label: str = ""
    upright: bool = False


class Bars(NamedTuple):
    """A group of bars for each of ``names``. ``series`` maps a legend entry to its value in each group."""

    names: Sequence[str]
    series: Mapping[str, Sequence[float]]


class Spans(NamedTuple):
    """Shaded stretches of the x axis, each (start, length)."""

    spans: Sequence[tuple[float, float]]
    label: str
    colour: int


class Heat(NamedTuple):
    """A heat map of ``values`` (rows, points of ``x``), coloured from minus to plus ``limit``."""

    x: Any
    values: Any
    limit: float


class ScalpMap(NamedTuple):
    """One value for each of the study's channels. Without a ``limit``, the map has a scale of its own."""

    values: Any
    limit: float | None = None


class Panel(NamedTuple):
    """One pair of axes, and the ``marks`` that are drawn in it."""

    marks: Sequence[Line | Rule | Bars | Spans | Heat | ScalpMap]
    xlabel: str = ""
    ylabel: str = ""
    title: str = ""


class Chart(NamedTuple):
    """A figure.

    Attributes:
        name: The name of its file.
        rows: Its panels, row by row.
        size: The width and height of each panel, in inches.
        scale: The limit and the unit of its colour bar, if it has one.
        caption: How to read it.
    """

    name: str
    title: str
    rows: Sequence[Sequence[Panel]]
    size: tuple[float, float] = (5.5, 2.7)
    scale: tuple[float, str] | None = None
    caption: str = ""


@dataclass(frozen=True)
class Table:
    """A table of formatted cells. One that is ``detail`` is too long for the terminal, and is not printed there."""

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    detail: bool = False


@dataclass
class Summary:
    """The result of a run, as it is shown to the user.

    Attributes:
        alarm: A reason to distrust the figures.
        verdict: What was found, in one sentence.
        caveats: The limits within which the verdict holds.
    """

    title: str
    subtitle: str
    tables: list[Table] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    alarm: str = ""
    verdict: str = ""
    caveats: list[str] = field(default_factory=list)
