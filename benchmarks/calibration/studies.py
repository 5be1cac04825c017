"""Simulated studies of features, and a ridge model that decodes many of them at once under a real protocol."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from emonet.data.recording import Recording
from emonet.data.study import Study
from emonet.data.trial import Trial
from emonet.evaluation import protocols
from emonet.evaluation.design import Design
from emonet.evaluation.new_stimuli import new_stimulus_folds
from emonet.evaluation.outcomes import crossed
from emonet.evaluation.ratings import summarise_ratings
from emonet.evaluation.summary import summarise

PROTOCOLS = {
    "cross_subject": protocols.CrossSubject(),
    "cross_subject_stimulus": protocols.CrossSubjectStimulus(),
    "new_stimuli": protocols.CrossSubject(),  # the second score of such a run
    "cross_session": protocols.CrossSession(),
    "within_subject": protocols.WithinSubject(),
    "finetune": protocols.Finetune(),
    "repeated_splits": protocols.RepeatedSplits(repeats=5, unit="auto"),
    "fixed": protocols.Fixed("group", "test"),
    "last_trials": protocols.Fixed(per_subject=True),
    "score": None,
}
NUISANCES = ("none", "subject", "session", "stimulus", "drift", "blocked", "imbalance", "missing")
CLASSES = ["a", "b", "c"]
STIMULI, WINDOWS, FEATURES = 15, 2, 12
EFFECT = 1.0  # by which a class moves a feature of its own; a trial's noise is 1, and so is a window's
_PENALTY = 1.0  # for each unit of weight


@dataclass(frozen=True)
class Cell:
    """A kind of study. The nuisance "effect" is none, but with a small effect of the label."""

    task: str
    protocol: str
    nuisance: str
    subjects: int


def simulate(
    cell: Cell, variant: int, count: int, stimuli: int = STIMULI, n_seeds: int = 1
) -> Iterator[dict[str, Any]]:
    """Yield the scores of ``count`` studies that share one design, but no features.

    Odd variants leave the stimuli unnamed where they play no part. In every other pair, ratings move within a trial.
    With ``n_seeds``, each study is decoded so many times in a row.
    """
    rng = np.random.default_rng([variant, *repr(cell).encode()])
    named = variant % 2 == 0 or "stimul" in cell.nuisance + cell.protocol
    trials = _trials(cell, stimuli, rng)
    table = trials.loc[trials.index.repeat(WINDOWS)].reset_index(drop=True)
    table = table.assign(onset=table.index % WINDOWS * 1.0, window=table.index)
    table["rating"] += variant // 2 % 2 * 0.5 * rng.normal(size=len(table))
    y = np.eye(len(CLASSES))[table["kind"]] if cell.task == "classification" else table[["rating"]].to_numpy()
    x, shown = _features(cell, table, y, count, rng), table.assign(stimulus=table["stimulus"] if named else "")
    if n_seeds > 1:
        x = _with_seeds(x, n_seeds, rng)
    if protocol := PROTOCOLS[cell.protocol]:
        folds, source = [fold for fold in protocol.plan(shown, variant) if not fold.is_final], x
        if cell.protocol == "new_stimuli":
            folds = new_stimulus_folds(shown, folds, variant)
        design = Design(_study(trials), shown, folds)
        learnt = [fold.learnt for fold in folds]
    else:  # trained on other people and stimuli
        learnt, source = [table.index.to_numpy()], _features(cell, table, y, count, rng)
        folds = [protocols.Fold("test", learnt[0][:0], learnt[0], ())]
        design = Design(_study(trials), shown, folds, {"rating": float(table["rating"].mean())})
    outputs = [_ridge(source[:, rows], y[rows], x[:, fold.test]) for rows, fold in zip(learnt, folds, strict=True)]
    tested = shown.loc[np.concatenate([fold.test for fold in folds])]
    tested = tested[["trial", "onset", "label", "rating"]].assign(
        fold=np.repeat([fold.name for fold in folds], [len(fold.test) for fold in folds])
    )
    for seed, output in enumerate(np.concatenate(outputs, axis=1)):
        if cell.task == "regression":
            yield summarise_ratings(tested.assign(predicted_rating=output[:, 0]), ["rating"], seed, design)
        else:
            p = np.exp(output) / np.exp(output).sum(axis=1, keepdims=True)
            columns = {f"p_{name}": own for name, own in zip(CLASSES, p.T, strict=True)}
            predictions = tested.assign(prediction=np.array(CLASSES)[p.argmax(axis=1)], **columns)
            yield summarise(predictions, CLASSES, seed, design)


def _trials(cell: Cell, stimuli: int, rng: np.random.Generator) -> pd.DataFrame:
    """Everyone sees the same stimuli in each session, in an order of that session's own unless it is blocked."""
    film = np.arange(stimuli)
    kind = np.array([0, 1, 2, 0, 0])[film % 5] if cell.nuisance == "imbalance" else film % len(CLASSES)
    typical, rows = kind + 0.3 * rng.normal(size=stimuli), []
    sessions = 2 if {"session", "stimulus", "cross_session"} & {cell.nuisance, cell.protocol} else 1
    for subject, session in product(range(cell.subjects), range(sessions)):
        order = rng.permutation(stimuli)
        if cell.nuisance == "blocked":
            order = order[np.argsort(kind[order], kind="stable")]
        if cell.nuisance == "missing" and subject % 2:
            order = order[kind[order] != subject // 2 % len(CLASSES)]
        rows += [(subject, session, each, (place + 0.5) / len(order)) for place, each in enumerate(order)]
    subject, session, film, time = map(np.array, zip(*rows, strict=True))
    style = (cell.nuisance in ("subject", "session")) * 0.5 * rng.normal(size=(cell.subjects, sessions))
    columns = {
        "subject": [f"{each:02d}" for each in subject],
        "session": session.astype(str),
        "stimulus": film.astype(str),
        "trial": np.arange(len(rows)).astype(str),
        "file": "",
        "label": np.array(CLASSES)[kind[film]] if cell.task == "classification" else "",
        "rating": typical[film]
        + style[subject, session * (cell.nuisance == "session")]
        + rng.normal(0, 0.5, len(rows)),
        "split": np.where(film >= 0.6 * stimuli, "test", "train"),
        "group": np.where(subject >= cell.subjects / 2, "test", "train"),
    }
    return pd.DataFrame(columns | {"kind": kind[film], "time": time})


def _features(cell: Cell, table: pd.DataFrame, y: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Give (count, windows, features). Each nuisance is as large as a trial's noise."""
    unit = {name: pd.factorize(table[name])[0] for name in ("subject", "session", "stimulus", "trial", "window")}
    unit["session"] = crossed(unit["subject"], unit["session"])

    def of(group: np.ndarray) -> np.ndarray:
        return rng.standard_normal((count, group.max() + 1, FEATURES))[:, group]

    x = of(unit["trial"]) + of(unit["window"])
    if cell.nuisance in unit:
        x += of(unit[cell.nuisance])
    if cell.nuisance == "stimulus":  # and each person's own response to it
        x += 0.5 * of(crossed(unit["subject"], unit["stimulus"]))
    if cell.nuisance in ("drift", "blocked"):  # a trend that all share, and each session's own wandering
        waves = np.cos(np.pi * np.arange(1, 4)[:, None, None] * table[["time"]].to_numpy())
        x += waves[0] * of(0 * unit["session"]) + sum(wave * of(unit["session"]) / k for k, wave in enumerate(waves, 1))
    if cell.nuisance == "effect":
        x[..., : y.shape[1]] += EFFECT * y
    return x


def _with_seeds(x: np.ndarray, n_seeds: int, rng: np.random.Generator) -> np.ndarray:
    """Repeat each study of (count, windows, features) for each seed, which weights the features at random.

    The weights hold in all folds. So a seed that favours the informative features is lucky for all subjects at once.
    """
    x = x.repeat(n_seeds, axis=0)
    return x * rng.lognormal(0, 0.5, (len(x), 1, FEATURES))


def _ridge(x: np.ndarray, y: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Fit (studies, windows, features) to y (windows, outputs), with classes weighted to count alike, and predict."""
    weights = 1 / (y @ y.sum(axis=0)) if y.shape[1] > 1 else np.ones(len(y))
    weights = weights / weights.sum()
    centre, mean = (weights @ x)[:, None], weights @ y
    weighted = ((x - centre) * weights[:, None]).mT
    slopes = np.linalg.solve(weighted @ (x - centre) + _PENALTY * np.eye(FEATURES), weighted @ (y - mean))
    unknown = 50.0 * ~y.any(axis=0)  # a class that was not in training is never named
    return (test - centre) @ slopes + mean - unknown


def _study(table: pd.DataFrame) -> Study:
    """A study without signals, which lists its trials in the order of time."""
    nothing = Recording("", 1.0, (), 0, lambda *_: np.zeros((0, 0)))
    trials = [Trial(nothing, name, "", float(onset), 1.0, "") for onset, name in enumerate(table["trial"])]
    return Study("simulated", trials, table, CLASSES, [], {}, {}, simulated=True)
