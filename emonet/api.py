"""``emonet.evaluate``: a whole study from Python, through the same code as ``emonet train``."""

import os
import re
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from emonet.cli.launch import implied_data
from emonet.cli.task import Request, resolve
from emonet.config.composing import compose
from emonet.config.experiment import carry_out
from emonet.errors import InputError, as_list, listing
from emonet.inference.decoder import Decoder
from emonet.own_code import is_plain, name_of
from emonet.report.notebook import as_html, as_text, plot_scores


@dataclass(frozen=True, repr=False)
class Result:
    """What ``evaluate`` gives. In a notebook it shows as a table.

    Attributes:
        scores: The content of results.json.
        predictions: Every held-out window, as in predictions.csv.
        decoders: The decoders fitted on everything: each subject's under a per-subject protocol, or one under ``None``.
    """

    scores: dict[str, Any]
    predictions: pd.DataFrame
    decoders: dict[str | None, Decoder]

    @property
    def decoder(self) -> Decoder:
        """The decoder fitted on everything."""
        if not self.decoders:
            raise InputError("This run was finished before, and its model gets no checkpoint. Name a new out.")
        if len(self.decoders) > 1:
            raise InputError(
                f"Each subject has a decoder of its own. Take result.decoders[...]: {listing(self.decoders)}."
            )
        return next(iter(self.decoders.values()))

    def plot(self) -> Any:
        """Give a Matplotlib figure of each subject's score, beside the confusions or the predicted ratings."""
        return plot_scores(self.scores, self.predictions)

    def __repr__(self) -> str:
        return as_text(self.scores)

    def _repr_html_(self) -> str:
        return as_html(self.scores)


def evaluate(
    data: Any,
    model: Any = None,
    protocol: str | None = None,
    overrides: Sequence[str] = (),
    out: str | os.PathLike[str] | None = None,
    *,
    features: Any = None,
) -> Result:
    """Train and test a model on held-out data, with intervals and a permutation test.

    Args:
        data: MNE Epochs with metadata, a list of them, a trial table as a DataFrame, or a path as for ``data.path``.
        model: An option of ``model``, such as "lowrank"; the class of a module; or a scikit-learn estimator.
        protocol: An option of ``protocol``. Both default to those of ``emonet train``.
        overrides: Any other settings, as on the command line: ``["window.length=2", "adapt=subject"]``.
        out: The run's folder. Without one, no file is left.
        features: An option of ``features``, a function of ``(windows, sfreq)``, or a subclass of ``Features``.
    """
    if data is None:
        raise InputError("evaluate needs data: Epochs with metadata, a trial table, or a path.")
    chosen, quiet = (
        [f"protocol={protocol}"] * (protocol is not None),
        {"cache": False, "figures": False, "logger": None},
    )
    with TemporaryDirectory() if out is None else nullcontext(out) as folder:
        request, given = make_request(
            data,
            model,
            features,
            [*chosen, *as_list(overrides)],
            Path(folder).expanduser(),
            quiet if out is None else {},
        )
        run = carry_out(request, **given)
        finals = [fold for fold in run.folds if fold.is_final and fold in run.decoders]
        return Result(run.results, run.predictions(), {fold.subject: run.decoders(fold) for fold in finals})


def make_request(
    data: Any, model: Any, features: Any, overrides: Sequence[str], out: Path, unless_set: dict[str, Any]
) -> tuple[Request, dict[str, Any]]:
    """Compose a config, and give it with the objects that stand in for its targets."""
    typed = {override.lstrip("+~").partition("=")[0] for override in overrides}
    if "out" in typed:
        raise InputError("Give the run's folder as the argument out, not among the overrides.")
    on_disk = isinstance(data, str | os.PathLike)
    first = implied_data([f"data.path={Path(data).expanduser()}", *overrides]) if on_disk else ["data=custom"]
    parts = {"model": model, "features": features}
    given = {group: part for group, part in parts.items() if part is not None and not isinstance(part, str)}
    first += [f"{group}={'custom' if group in given else part}" for group, part in parts.items() if part is not None]
    composed = compose([*first, *overrides])
    for group, part in given.items():
        if group == "model" and not isinstance(part, type) and not hasattr(part, "get_params"):
            raise InputError(
                f"Each fold builds a model of its own. Pass the class {type(part).__name__}, not an instance."
            )
        composed[group]._target_ = name_of(part)
    if on_disk:
        composed.data.path = str(data).replace("${", "\\${")
    else:
        composed.data._target_, given["data"] = f"{__name__}.in_memory", data
    request = resolve("train", composed, overrides, out)
    request.config.update(
        {key: value for key, value in unless_set.items() if not any(t.split(".")[0] == key for t in typed)}
    )
    if not isinstance(model, type) and hasattr(model, "get_params"):
        settings = model.get_params(deep=False) | {
            k: v for k, v in request.config["model"].items() if k in model.get_params()
        }
        given["model"] = type(model)(**settings)
        request.config["model"] |= {name: _recorded(value) for name, value in settings.items()}
    return request, given


def in_memory() -> None:
    """Stands in a config.yaml for data that was no file."""
    raise InputError("This run's data came from Python. To repeat it, pass the same data to emonet.evaluate.")


def _recorded(value: Any) -> Any:
    """Give a setting as config.yaml holds it."""
    if isinstance(value, list | tuple):
        return [_recorded(each) for each in value]
    return value if is_plain(value) else re.sub(r" at 0x\w+", "", " ".join(repr(value).split()))
