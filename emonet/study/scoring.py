"""Test each fold's decoder on its held-out windows."""

import math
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
from emonet.features.frontend.rows import split_rows
from emonet.features.spd import expecting_logs
from emonet.inference.decoder import Decoder
from emonet.inference.predictor import Outputs
from emonet.study.quality import held_out_quality, note_flagged

_IDENTITY = ["subject", "session", "trial", "file", "fold"]
_TRAINING_SAMPLE = 300  # windows a fold

#: The keys under which results.json has a set of scores, such as ("bands", "alpha"). The decoder's own have none.
Place = tuple[str, ...]
_WHOLE: Place = ()


def score_folds(
    decoder_of: Callable[[Fold], Decoder], windows: StudyWindows, design: Design, seed: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Give the held-out predictions, and the scores: of the decoders, of each band or member, and unsmoothed."""
    study = windows.study
    tables: dict[Place, list[pd.DataFrame]] = defaultdict(list)
    training_accuracies: dict[Place, list[float]] = defaultdict(list)
    for fold in design.folds:
        if fold.is_final:
            continue
        decoder = decoder_of(fold)
        for place, table in _test_tables(decoder, windows, fold).items():
            tables[place].append(table)
        if decoder.profile:
            tables[_WHOLE][-1]["quality"] = held_out_quality(decoder.profile, windows, fold.test)
        if len(fold.train) and not study.targets:
            for place, accuracy in _training_accuracies(decoder, windows, fold).items():
                training_accuracies[place].append(accuracy)

    predictions = {place: pd.concat(of_folds).sort_index(kind="stable") for place, of_folds in tables.items()}
    note_flagged(predictions[_WHOLE])
    scores: dict[str, Any] = {}
    for place, table in predictions.items():
        node = scores
        for key in place:
            node = node.setdefault(key, {})
        if study.targets:
            node |= summarise_ratings(table, study.targets, seed, design)
        else:
            node |= summarise(table, study.classes, seed, design)
        accuracies = training_accuracies.get(place) or training_accuracies.get(_WHOLE)
        node["train_accuracy"] = fmean(accuracies) if accuracies else None
    return predictions[_WHOLE].reset_index(drop=True), scores


def _test_tables(decoder: Decoder, windows: StudyWindows, fold: Fold) -> dict[Place, pd.DataFrame]:
    rows = fold.test
    if decoder.adapt == "running":
        # The past of a test window is all that its subject recorded before it. No label is read.
        subjects = windows.table["subject"]
        rows = np.flatnonzero(subjects.isin(subjects[fold.test]))
    outputs = _decode(decoder, windows, rows, decoder.smooth)
    is_tested = np.isin(rows, fold.test)

    known = windows.table.loc[rows[is_tested]].assign(fold=fold.name)
    truth = known[_IDENTITY + (decoder.targets or ["label"])]
    by_place = _by_place(decoder, outputs)
    if decoder.smooth:
        by_place[("unsmoothed",)] = outputs.unsmoothed
    tables = {}
    for place, values in by_place.items():
        predicted = decoder.prediction_table(values[is_tested], known["onset"].to_numpy(), outputs.extras[is_tested])
        tables[place] = truth.join(predicted.set_index(known.index))
    return tables


def _training_accuracies(decoder: Decoder, windows: StudyWindows, fold: Fold) -> dict[Place, float]:
    """Score a sample of the training windows. A decoder that uses the past gets whole trials."""
    stride = math.ceil(len(fold.train) / _TRAINING_SAMPLE)
    rows = fold.train[::stride]
    if decoder.uses_past:
        trials = windows.trial_rank[fold.train]
        rows = fold.train[np.isin(trials, np.unique(trials)[::stride])]
    labels = windows.table.loc[rows, "label"].to_numpy()
    classes = np.array(decoder.classes)
    by_place = _by_place(decoder, _decode(decoder, windows, rows, smooth=0))
    return {place: float(np.mean(classes[values.argmax(axis=1)] == labels)) for place, values in by_place.items()}


def _by_place(decoder: Decoder, outputs: Outputs) -> dict[Place, np.ndarray]:
    by_place = {_WHOLE: outputs.whole}
    kind = "bands" if decoder.per_band else "members"
    for index, name in enumerate(decoder.parts):
        by_place[kind, name] = outputs.parts[:, index]
    return by_place


def _decode(decoder: Decoder, windows: StudyWindows, rows: np.ndarray, smooth: float) -> Outputs:
    """Decode ``rows`` as ``predict`` would, in the order of time, and give the outputs in the order of ``rows``."""
    # Only running adaptation carries anything from trial to trial, and so must begin anew for each subject.
    groups = windows.by_subject(rows) if decoder.adapt == "running" else [np.sort(rows)]
    features = [of_member.x for of_member in windows.features.values()]
    numbers_in_row = sum(x.shape[1:].numel() for x in features)
    onsets = windows.table["onset"].to_numpy()
    pieces = []
    for group in groups:
        predict = decoder.predictor(adapted=True, smooth=smooth)
        for piece in split_rows(group, numbers_in_row):
            artefacts = windows.sudden_artefacts(piece)
            inputs = [x[piece] for x in features]
            with expecting_logs(numbers_in_row * len(windows.table)):
                pieces.append(predict(inputs, onsets[piece], windows.trial_rank[piece], artefacts))
    position = pd.Index(np.concatenate(groups)).get_indexer(rows)
    return Outputs(*(np.concatenate(of_pieces)[position] for of_pieces in zip(*pieces, strict=True)))
