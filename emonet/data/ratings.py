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
    """Make a study for regression, of the trials that have every target.

    Args:
        dataset: The trials.
        target: One name or several. Each is a numeric column of the trials, or a channel of the recordings.
        classes: Not used in a regression, and noted if it is given.
        threshold: Likewise.
        stimulus: The column that names the stimulus.
        **selection: Passed to ``make_study``.
    """
    settings = {"data.classes": classes, "data.threshold": threshold}
    unused = [name for name, value in settings.items() if value is not None]
    if unused:
        note(f"A regression takes the ratings as they are, so these do nothing: {listing(unused)}.")
    given = list(dict.fromkeys(map(str, as_list(target))))
    names = [_target_name(text) for text in given]
    trials = []
    unrated = []
    for trial in dataset.trials:
        values = {name: trial.fields.get(column_key(text), "") for name, text in zip(names, given, strict=True)}
        if all(_has_rating(trial, name, value) for name, value in values.items()):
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
    leaking = [name for name in study.channels if column_key(name) in names]
    if leaking:
        raise InputError(f"{leaking[0]} is both the target and a channel to learn from. Leave it out of data.picks.")
    return replace(study, targets=names)


def _target_name(column: str) -> str:
    """Name a target so that it clashes with no column of the table of windows."""
    key = column_key(column)
    return f"{key}_value" if key in _RESERVED else key


def window_ratings(study: Study, windows: pd.DataFrame, length: float | None) -> dict[str, np.ndarray]:
    """Give the value of each target in each window.

    Args:
        study: A study from ``make_rated_study``.
        windows: A row for each window, with its ``trial`` and its ``onset`` in seconds.
        length: The seconds in a window, or None for whole trials.

    Returns:
        An array (windows,) for each target: the trial's rating, or the mean of the rating channel in the window.
    """
    ratings = {name: np.zeros(len(windows)) for name in study.targets}
    rows_of_trial = windows.groupby("trial").indices
    for trial in study.trials:
        if trial.id not in rows_of_trial:
            continue
        rows = rows_of_trial[trial.id]
        for name, values in ratings.items():
            if trial.columns[name]:
                values[rows] = number(trial.columns[name])
            else:
                onsets = windows["onset"].to_numpy()[rows]
                values[rows] = _window_means(trial, name, onsets, length)
    constant = [name for name, values in ratings.items() if np.ptp(values) == 0]
    if constant:
        raise InputError(f"{study.name}: {constant[0]} is the same in every window. Choose another data.target.")
    return ratings


def _has_rating(trial: Trial, name: str, text: str) -> bool:
    """Tell whether a trial has the target ``name``, as the cell ``text`` or as a channel. Refuse other text."""
    if text and not math.isfinite(number(text)):
        raise InputError(
            f"{trial.origin}: the {name.removesuffix('_value')} is {text!r}, but task=regression needs a number. Set "
            "data.target to a rating such as valence, correct the cell, or empty it to leave the trial out."
        )
    return bool(text) or name in map(column_key, trial.recording.channels)


def _window_means(trial: Trial, name: str, onsets: np.ndarray, length: float | None) -> np.ndarray:
    """Average the channel ``name`` over the window at each of ``onsets``."""
    recording = trial.recording
    starts = np.round(onsets * recording.sfreq).astype(int)
    size = max(round((length or trial.duration) * recording.sfreq), 1)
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
