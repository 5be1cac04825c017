"""The report of a finished run or analysis."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from emonet.analysis.importance import importance_charts
from emonet.data.study import Study
from emonet.display import Chart, Summary
from emonet.evaluation.protocols import Fold
from emonet.features.frontend.extraction import StudyWindows
from emonet.inference.decoder import Decoder
from emonet.models.base import TrainingView
from emonet.notes import note
from emonet.report.canvas import Gallery
from emonet.report.charts import draw_charts
from emonet.report.curves import draw_bands, draw_learning, draw_search, overfitting
from emonet.report.methods import methods_paragraph
from emonet.report.outcomes import draw_confusion, draw_ratings, draw_subjects
from emonet.report.page import write_report
from emonet.report.quality import draw_quality
from emonet.report.scores import summarise_run

_MOST_CURVES = 40  # folds


def report_run(
    folder: Path,
    results: Mapping[str, Any],
    predictions: pd.DataFrame,
    config: Mapping[str, Any],
    windows: StudyWindows,
    folds: Sequence[Fold],
    decoder_of: Callable[[Fold], Decoder],
) -> None:
    """Write the report, unless an earlier attempt has and no figures are to be added."""
    gallery = Gallery(folder / "figures", f"{results['model']} on {_short(results['data']['name'])}")
    if (folder / "report.html").exists() and (gallery.folder.exists() or not config["figures"]):
        return
    fits = []
    if any(config["figures"] or fit.get("epochs") for fit in results["fits"]):
        for fold in folds[:: math.ceil(len(folds) / _MOST_CURVES)]:
            fits += decoder_of(fold).fits
    overfit = overfitting(fits, len(results["classes"]))
    summary = summarise_run(results)
    summary.caveats += overfit

    if config["figures"]:
        study = windows.study
        windows = windows.with_fixed_adaptation()
        _draw_scores(results, predictions, gallery.under("Held-out predictions"))
        if fits:
            _draw_training(results, fits, gallery.under("Training"))
            _draw_models(windows, folds, decoder_of, gallery.under("What the method sees"))
        importance = importance_charts(decoder_of, windows, folds, results["seed"])
        draw_charts(importance, study, gallery.under("What the model uses"))
        of_data = replace(gallery, source=_short(study.name), heading="The features, before any model")
        overview = windows.overview()
        if overview:
            draw_quality(overview, of_data)
        draw_charts(windows.frontend.features.charts(windows.x, windows.table, study.classes), study, of_data)
    methods = methods_paragraph(results, config, folds, decoder_of(folds[0]))
    write_report(folder, summary, results, config, gallery, methods)
    for caveat in overfit:  # only now, or the page would list it among the notes too
        note(caveat)


def report_analysis(
    folder: Path,
    summary: Summary,
    charts: Iterable[Chart],
    study: Study,
    results: Mapping[str, Any],
    config: Mapping[str, Any],
) -> None:
    gallery = Gallery(folder / "figures", _short(study.name))
    draw_charts(charts if config["figures"] else (), study, gallery)
    write_report(folder, summary, results, config, gallery)


def _draw_scores(results: Mapping[str, Any], predictions: pd.DataFrame, gallery: Gallery) -> None:
    draw_subjects(results, gallery)
    if results.get("targets"):
        draw_ratings(predictions, results["targets"], gallery)
    else:
        draw_confusion(results, gallery)
    if len(results.get("bands", ())) > 1:
        draw_bands(results, gallery)


def _draw_training(results: Mapping[str, Any], fits: Sequence[Mapping[str, Any]], gallery: Gallery) -> None:
    draw_learning(fits, gallery)
    for setting in dict.fromkeys(name for fit in results["fits"] for name in fit["chosen"]):
        draw_search(results, setting, gallery)


def _draw_models(
    windows: StudyWindows, folds: Sequence[Fold], decoder_of: Callable[[Fold], Decoder], gallery: Gallery
) -> None:
    def view_of(fold: Fold) -> TrainingView:
        return TrainingView(windows, fold.train, decoder_of(fold).members)

    finals = [fold for fold in folds if fold.is_final]
    for fold in finals:
        view = view_of(fold)
        source = f"{gallery.source}, subject {fold.subject}" if fold.subject else gallery.source
        of_fold = replace(gallery, source=source, suffix=fold.stem.removeprefix("final"))
        draw_charts(view.members[-1].charts(view), windows.study, of_fold)
    model = view.members[-1]
    if len(finals) > 1:
        across = model.charts_across(map(view_of, finals), "subjects")
    else:
        across = model.charts_across((view_of(fold) for fold in folds if not fold.is_final), "folds")
    draw_charts(across, windows.study, gallery)


def _short(name: str) -> str:
    """A long path would run off a figure."""
    return name if len(name) <= 40 else f"…{name[-39:]}"
