"""The picture of a study's quality, for the report."""

from emonet.features.quality.overview import Overview
from emonet.report.canvas import Gallery

_MOST_RECORDINGS = 60
_LONGEST_NAME = 30


def draw_quality(overview: Overview, gallery: Gallery) -> None:
    """Draw recordings by channels. Of a large study, only the worst recordings are shown."""
    shown = overview.worst(_MOST_RECORDINGS)
    caption = (
        "The share of each recording's windows in which a channel was bad, or that were artefacts or lost in gaps."
    )
    if len(shown.recordings) < len(overview.recordings):
        caption += f" These are the worst {len(shown.recordings)} of {len(overview.recordings)} recordings."
    n_rows, n_columns = shown.shares.shape
    width = max(6.5, 3 + 0.12 * n_columns)
    with gallery.figure("quality", width, 1.8 + 0.12 * n_rows, "Quality of the signal", caption) as figure:
        axes = figure.subplots()
        image = axes.imshow(100 * shown.shares, cmap="Reds", vmin=0, vmax=100, aspect="auto", interpolation="none")
        axes.set_xticks(range(n_columns), shown.columns, rotation=90, fontsize=7)
        axes.set_yticks(range(n_rows), [name[-_LONGEST_NAME:] for name in shown.recordings], fontsize=7)
        figure.colorbar(image, label="% of windows")
