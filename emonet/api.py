"""emonet from Python: ``evaluate`` for a study, ``Classifier`` for scikit-learn, and ``fit`` for one model."""

import os
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from emonet.classifier import Classifier
from emonet.config.calls import make_request
from emonet.config.running import run
from emonet.errors import InputError, as_list
from emonet.study.result import Result
from emonet.training.tensors import fit

__all__ = ["Classifier", "Result", "evaluate", "fit"]

_WITHOUT_FILES = {"cache": False, "figures": False, "logger": None}


def evaluate(
    data: Any,
    model: Any = None,
    protocol: Any = None,
    overrides: Sequence[str] = (),
    out: str | os.PathLike[str] | None = None,
    *,
    features: Any = None,
    **settings: Any,
) -> Result:
    """Train and test a model on held-out data, with intervals and a permutation test.

    Whatever is left out has the default of ``emonet train``.

    Args:
        data: MNE Epochs with metadata, a list of them, a trial table as a DataFrame, a path as for ``data.path``, or
            what a reader or a simulator of ``emonet.data`` returns.
        model: An option of ``model``, such as "lowrank"; a module's class, a function that builds a module, or an
            instance, from a copy of whose weights each fold starts; or a scikit-learn estimator.
        protocol: An option of ``protocol``, or a scikit-learn splitter. That splits whole trials, and gets the
            subjects as its groups.
        overrides: Settings as on the command line, such as ``["window.length=2"]``.
        out: The run's folder. Without one, no file is left.
        features: An option of ``features``, a function of ``(windows, sfreq)``, or a class or instance of ``Features``.
        settings: Any config key, with ``__`` for the dot, such as ``model__C=0.01`` or ``adapt="subject"``.

    Returns:
        The scores, the held-out predictions, and the decoders fitted on all the data.

    Examples:
        Leave one subject out at a time, on simulated EEG with three classes:

        >>> import emonet
        >>> from emonet.data import simulate_eeg
        >>> data = simulate_eeg(n_subjects=3, n_sessions=1, n_trials=6, duration=2, effect=3)
        >>> result = emonet.evaluate(data, "logistic", "cross_subject", model__C=0.1, new_stimuli=False)
        >>> round(result.scores["metrics"]["trial"]["balanced_accuracy"]["mean"], 2)
        1.0
    """
    if data is None:
        raise InputError("evaluate needs data: Epochs with metadata, a trial table, or a path.")
    settings = {"model": model, "features": features, "protocol": protocol, **settings}
    if out is not None:
        return run(make_request(data, settings, as_list(overrides), Path(out).expanduser(), {}))
    with TemporaryDirectory() as folder:
        return run(make_request(data, settings, as_list(overrides), Path(folder), _WITHOUT_FILES))


def in_memory() -> None:
    """Stands in a config.yaml for data that was no file."""
    raise InputError("This run's data came from Python. To repeat it, pass the same data to emonet.evaluate.")
