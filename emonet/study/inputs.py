"""What a member's models are trained on: its features after running adaptation and context, divided by band."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from emonet.data.study import Study
from emonet.evaluation.protocols import Fold
from emonet.features.adaptation import Adaptation
from emonet.features.frontend.extraction import StudyWindows
from emonet.features.frontend.rows import Rows, split_rows, zeros
from emonet.inference.branch import ModelInput
from emonet.study.experiment import Member


def model_inputs(member: Member, windows: StudyWindows, fold: Fold | None = None) -> Rows:
    """Give a row for each window or, with ``per_band``, row ``w * n_bands + b`` for band b of window w.

    Running adaptation starts from the training statistics, so its inputs are those of one ``fold``. They come from
    the fold's training windows alone, and all other rows are zero.
    """
    x = windows.x
    if fold is not None:
        adaptation, _ = adaptation_of(windows, fold)
        x = _with_past(windows, fold.learnt, adaptation, member)
    elif member.context:
        x = _with_past(windows, np.arange(len(x)), None, member)
    if member.per_band:
        axis = windows.frontend.features.band_axis
        x = x[:].movedim(axis, 1).flatten(0, 1).unsqueeze(axis)
    return x


def input_shape(member: Member, windows: StudyWindows) -> tuple[int, ...]:
    """Give the shape of a member's input for one window, before it is divided by band."""
    first_axis, *other_axes = windows.x.shape[1:]
    return (2 * first_axis if member.magnitudes else first_axis, *other_axes)


def adaptation_of(windows: StudyWindows, fold: Fold) -> tuple[Adaptation | None, str | None]:
    """Give the adaptation that a fold's decoder starts with, and say whose statistics those are."""
    train = fold.train
    if windows.centres.kind == "running" and fold.pretrain is not None:
        train = fold.pretrain  # the folds of a subject share their pretraining, and so its inputs
    return windows.centres.for_decoder(windows.x, train, fold.test)


def labels_of(rows: pd.DataFrame, study: Study) -> Tensor:
    """Give the class indices (windows,) or the ratings (windows, targets) of rows of a table of windows."""
    if study.targets:
        return torch.from_numpy(rows[study.targets].to_numpy(np.float32, copy=True))
    return torch.from_numpy(pd.Index(study.classes).get_indexer(rows["label"]))


def _with_past(windows: StudyWindows, rows: np.ndarray, adaptation: Adaptation | None, member: Member) -> Rows:
    """Pass each subject's ``rows`` through the code that prediction uses, in the order of recording."""
    inputs = zeros((len(windows.x), *input_shape(member, windows)))
    onsets = windows.table["onset"].to_numpy()
    for subject_rows in windows.by_subject(rows):
        prepare = ModelInput(windows.frontend.features, adaptation, member.context, member.magnitudes)
        for piece in split_rows(subject_rows, windows.x.shape[1:].numel()):
            artefacts = windows.sudden_artefacts(piece)
            inputs[piece] = prepare(windows.x[piece], onsets[piece], windows.trial_rank[piece], artefacts)
    return inputs
