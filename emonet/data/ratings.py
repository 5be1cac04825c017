"""Turn a data set into a regression problem: each trial's ratings, or ratings that move with the signal."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emonet.data.formats.text import column_key
from emonet.data.naming import number
from emonet.data.study import Study, make_study
from emonet.data.trial import Dataset, Trial
from emonet.errors import InputError, as_list, listing
from emonet.notes import note

_RESERVED = ("label", "subject", "session", "stimulus", "trial", "file", "fold", "onset", "window")


def make_rated_study(
    dataset: Dataset,
    *,
    target: Any = "label",
    classes: Any = None,
    threshold: Any = None,
    stimulus: str | None = None,
    **selection: Any,
) -> Study:
    """As ``make_study``. ``target`` names columns of the trials, or channels of the recordings."""
    if unused := [
        f"data.{name}" for name, value in {"classes": classes, "threshold": threshold}.items() if value is not None
    ]:
        note(f"A regression takes the ratings as they are, so these do nothing: {listing(unused)}.")
    given = list(dict.fromkeys(map(str, as_list(target))))
    names = [f"{column_key(name)}_value" if column_key(name) in _RESERVED else column_key(name) for name in given]
    trials, unrated = [], []
    for trial in dataset.trials:
        values = {name: trial.fields.get(column_key(text), "") for name, text in zip(names, given, strict=True)}
        if all(_is_rating(trial, name, value) for name, value in values.items()):
            trials.append(replace(trial, columns={**trial.columns, **values}))
        else:
            unrated.append(trial.origin)
    if not (trials and names):
        columns = dict.fromkeys(name for trial in dataset.trials for name, value in trial.columns.items() if value)
        raise InputError(
            f"{dataset.name} has no trial with a value for {listing(given)}. Set data.target to some of the columns "
            f"{listing(columns, 30)}, or to a channel that holds a rating over time."
        )
    if unrated:
        note(f"Left out {len(unrated)} trial(s) without {listing(given)}: {listing(unrated, 3)}.")
    study = make_study(replace(dataset, trials=trials), target=None, stimulus=stimulus, **selection)
    if inside := [name for name in study.channels if column_key(name) in names]:
        raise InputError(f"{inside[0]} is both the target and a channel to learn from. Leave it out of data.picks.")
    return replace(study, targets=names)


def window_ratings(study: Study, windows: pd.DataFrame, length: float | None) -> dict[str, np.ndarray]:
    """Give each target for windows of ``length`` seconds, with a ``trial`` and an ``onset``. A channel is averaged."""
    ratings, rows = {name: np.zeros(len(windows)) for name in study.targets}, windows.groupby("trial").indices
    for trial in (trial for trial in study.trials if trial.id in rows):
        own = rows[trial.id]
        for name, values in ratings.items():
            text = trial.columns[name]
            values[own] = number(text) if text else _means(trial, name, windows["onset"].to_numpy()[own], length)
    if constant := [name for name, values in ratings.items() if np.ptp(values) == 0]:
        raise InputError(f"{study.name}: {constant[0]} is the same in every window. Choose another data.target.")
    return ratings


def _is_rating(trial: Trial, name: str, text: str) -> bool:
    if text and not math.isfinite(number(text)):
        raise InputError(
            f"{trial.origin}: the {name.removesuffix('_value')} is {text!r}, but task=regression needs a number. Set "
            "data.target to a rating such as valence, correct the cell, or empty it to leave the trial out."
        )
    return bool(text) or name in map(column_key, trial.recording.channels)


def _means(trial: Trial, name: str, onsets: np.ndarray, length: float | None) -> np.ndarray:
    recording = trial.recording
    starts, size = (
        np.round(onsets * recording.sfreq).astype(int),
        max(round((length or trial.duration) * recording.sfreq), 1),
    )
    row = list(map(column_key, recording.channels)).index(name)
    series = recording.read([row], starts[0], min(starts[-1] + size, recording.n_times))[0]
    # A rating that is sampled more slowly than the signal leaves cells empty.
    means = np.array([pd.Series(series[start : start + size]).mean() for start in starts - starts[0]])
    if not np.isfinite(means).all():
        raise InputError(
            f"{trial.origin}: {name} has no value in the window at {onsets[~np.isfinite(means)][0]:g} s. "
            "Fill the gap, or shorten the trial."
        )
    return means
