"""The figures of a finished run, chosen by what its results and models hold."""

from collections.abc import Mapping
from typing import Any

from emonet.evaluation.runner import Run
from emonet.files import file_name
from emonet.report.atoms import draw_atoms
from emonet.report.curves import draw_bands, draw_search
from emonet.report.spatial import draw_clusters, draw_filters, leading_filters


def draw_figures(run: Run, results: Mapping[str, Any]) -> None:
    folder = run.folder.path / "figures"
    caption = f"{results['model']} on {results['data']['name']}"
    for setting in run.experiment.model.searched:
        draw_search(results, setting, folder / f"error-by-{file_name(setting)}.png", caption)
    if len(results.get("bands", ())) > 1:
        draw_bands(results, folder / "error-by-band.png", caption)

    finals = {}
    for fold in (fold for fold in run.folds if fold.is_final):
        decoder, suffix = run.decoder(fold), fold.stem.removeprefix("final")
        whose = f"{caption}, subject {fold.subject}" if fold.subject else caption
        draw_atoms(decoder, folder / f"atoms{suffix}.png", whose)
        finals[fold] = leading_filters(decoder)
        if finals[fold]:
            draw_filters(run, fold, finals[fold], folder / f"filters{suffix}.png", whose)
    if len(finals) > 1:
        draw_clusters(run, finals.values(), "subjects", folder / "filter-clusters.png", caption)
    elif any(finals.values()):
        folds = (leading_filters(run.decoder(fold)) for fold in run.folds if not fold.is_final)
        draw_clusters(run, folds, "folds", folder / "filter-clusters.png", caption)
