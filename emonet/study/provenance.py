"""What every results.json says of how it came about: warnings, data and versions."""

import hashlib
import platform
import uuid
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from typing import Any

import torch

import emonet
from emonet.data.fingerprint import fingerprint
from emonet.data.study import Study
from emonet.evaluation.protocols import Fold
from emonet.features.frontend.extraction import StudyWindows
from emonet.own_code import code_hash, is_ours, name_of

RESULTS_VERSION = 1
_LIBRARIES = ("torch", "lightning", "mne", "numpy", "scipy", "scikit-learn")


def provenance(study: Study, notes: list[str], seed: int, **facts: Any) -> dict[str, Any]:
    """``facts`` join the description of the data."""
    counts: dict[str, Any] = {"subjects": study.table["subject"].nunique(), "trials": len(study.trials)}
    own = {"emonet": emonet.__version__, "python": platform.python_version()}
    counts |= {"probes": study.probes, "dropped": study.dropped} if study.probes or study.dropped else {}
    return {
        "format_version": RESULTS_VERSION,
        "data": {"name": study.name, "simulated": study.simulated, "channels": study.channels} | counts | facts,
        "notes": notes,
        "seed": seed,
        "versions": own | {name: version(name) for name in _LIBRARIES} | {"torch": str(torch.__version__)},
    }


def splits_hash(windows: StudyWindows, folds: Sequence[Fold]) -> str:
    trials = windows.table["trial"].to_numpy()
    sides = [[sorted(set(trials[rows])) for rows in (f.train, f.test, f.pretrain) if rows is not None] for f in folds]
    return hashlib.sha256(repr(sides).encode()).hexdigest()


def inputs_hash(windows: StudyWindows, folds: Sequence[Fold], needs: set[str], start: str) -> str:
    """Hash everything outside the config that decides a run. ``needs`` are the columns that its model reads."""
    study = windows.study
    parts = [windows.fingerprint, windows.rests, splits_hash(windows, folds), *study.channels, start]
    return fingerprint(study.table[sorted(needs & set(study.table))], parts)


def code_hashes(code: Iterable[Any]) -> dict[str, str]:
    """Code that has no file, as in a notebook, never counts as unchanged."""
    return {name_of(each): code_hash(each) or uuid.uuid4().hex for each in code if not is_ours(each)}


def describe_windows(windows: StudyWindows, folds: Sequence[Fold], notes: list[str], seed: int) -> dict[str, Any]:
    study, table = windows.study, windows.table
    counts = {"subjects": table["subject"].nunique(), "trials": table["trial"].nunique(), "windows": len(table)}
    return {
        "task": "regression" if study.targets else "classification",
        "classes": study.classes,
        "targets": study.targets,
        "fingerprint": windows.fingerprint,
        "splits": splits_hash(windows, folds),
        **provenance(study, notes, seed, **counts, sfreq=windows.frontend.sfreq),
    }
