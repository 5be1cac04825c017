"""Test each fold's decoder on its held-out windows."""

from collections import defaultdict
from collections.abc import Callable
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from emonet.evaluation.design import Design
from emonet.evaluation.protocols import Fold
from emonet.evaluation.ratings import summarise_ratings
from emonet.evaluation.summary import summarise
from emonet.features.frontend.extraction import StudyWindows
from emonet.features.frontend.rows import in_pieces
from emonet.inference.batched import logits_of
from emonet.inference.decoder import Decoder
from emonet.inference.smoothing import Smoother

_IDENTITY = ["subject", "session", "trial", "file", "fold"]
_TRAINING_SAMPLE = 300  # windows a fold

Path = tuple[str, ...]  # where in results.json a set of scores goes


def score_folds(
    decoder_of: Callable[[Fold], Decoder], windows: StudyWindows, design: Design, seed: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Give predictions.csv and the scores of results.json: of the decoders, of their parts alone, and unsmoothed."""
    study = windows.study
    held, seen = defaultdict[Path, list[pd.DataFrame]](list), defaultdict[Path, list[float]](list)
    for fold in (fold for fold in design.folds if not fold.is_final):
        decoder = decoder_of(fold)
        for path, table in _tables(decoder, windows, fold.test, fold.name).items():
            held[path].append(table)
        if len(fold.train) and not study.targets:
            sample = fold.train[:: -(-len(fold.train) // _TRAINING_SAMPLE)]
            for path, table in _tables(decoder, windows, sample, fold.name, smooth=False).items():
                seen[path].append((table["prediction"] == table["label"]).mean())

    results: dict[str, Any] = {}
    predictions = {path: pd.concat(tables).sort_index(kind="stable") for path, tables in held.items()}
    for path, table in predictions.items():
        node, trained = results, seen.get(path) or seen.get(())
        for key in path:
            node = node.setdefault(key, {})
        node |= (summarise_ratings if study.targets else summarise)(table, study.targets or study.classes, seed, design)
        node["train_accuracy"] = fmean(trained) if trained else None
    return predictions[()], results


def _tables(
    decoder: Decoder, windows: StudyWindows, rows: np.ndarray, fold: str, *, smooth: bool = True
) -> dict[Path, pd.DataFrame]:
    known = windows.table.loc[rows].assign(fold=fold)
    onsets, model = known["onset"].to_numpy(), decoder.model
    outputs: dict[Path, np.ndarray] = {(): np.concatenate([decoder.outputs(x) for x in in_pieces(windows.x, rows)])}
    if names := decoder.parts:
        parts = np.concatenate(
            [logits_of(model.part_outputs, x, decoder.device).double() for x in in_pieces(windows.x, rows)]
        )
        outputs |= {("bands" if decoder.per_band else "members", name): parts[:, k] for k, name in enumerate(names)}
    if smooth and decoder.smooth:
        unsmoothed = outputs[()].copy()
        # Only the tested windows of one trial are averaged, so nothing crosses a split.
        for own in known.groupby("trial").indices.values():
            for values in outputs.values():
                values[own] = Smoother(decoder.smooth)(values[own], onsets[own])
        outputs[("unsmoothed",)] = unsmoothed
    x, truth = windows.x[rows] if model.extra_columns else None, known[_IDENTITY + (decoder.targets or ["label"])]
    return {
        path: truth.join(decoder.table(values, onsets, x).set_index(known.index)) for path, values in outputs.items()
    }
