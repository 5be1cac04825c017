"""``emonet.fit``: train one model on tensors, with no study around them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from emonet.errors import InputError, check_count, check_number
from emonet.models.base import Model, Network, Wrapped
from emonet.runtime.devices import requested_devices
from emonet.training.fit import Fit
from emonet.training.selection import validation_outputs
from emonet.training.setup import Setup
from emonet.training.strategies import train


def fit(
    model: nn.Module,
    x: Any,
    y: Any = None,
    *,
    validation: tuple[Any, Any] | None = None,
    fields: Mapping[str, Any] | None = None,
    seed: int = 0,
    lr: float | None = None,
    batch_size: int | None = None,
    **trainer: Any,
) -> Any:
    """Fit a model, with classes weighted to count alike, and return it on the device of ``x``.

    Args:
        model: One of ``emonet.models``, or a plain module that gives logits. The latter comes back wrapped with
            the scaling that was fitted for it.
        x: Features, shape (windows, ...). For GPFA, (trials, channels, times) or a list of (channels, times).
        y: Class indices from 0, shape (windows,). GPFA takes none. For a model built with
            ``regression=True``, ratings of shape (windows, targets).
        validation: Held-out ``(x, y)``. A network then keeps its best epoch on them, and stops early. For a
            recurrent network, ``fields`` goes on with their trials.
        fields: Each window's value of whatever else the model needs, such as ``{"session": [...]}`` for GNMF, or
            ``{"trial": [...]}`` for a recurrent network, whose windows must then be in the order of time.
            With ``"stimulus"`` too, it mixes the viewings of each.
        seed: Decides the order of batches, and any random starts.
        lr: A network's learning rate, in place of its own. A plain module has 0.003.
        batch_size: Windows in a step of a network, in place of its own. A plain module has 50.
        trainer: Arguments of Lightning's Trainer, such as ``max_epochs`` and ``accelerator``.

    Examples:
        Fit a plain module to simulated features, and test it on windows that it has not seen:

        >>> import emonet
        >>> import torch
        >>> _ = torch.manual_seed(0)
        >>> y = torch.arange(100) % 2
        >>> x = torch.randn(100, 3) + 4 * y[:, None]
        >>> model = emonet.fit(torch.nn.Linear(3, 2), x[:80], y[:80], lr=0.05, max_epochs=10)
        >>> bool((model(x[80:]).argmax(dim=1) == y[80:]).float().mean() > 0.9)
        True
    """
    if not isinstance(model, Model):
        model = Wrapped(model, lr=0.003, regression=_are_ratings(y))
    _set_steps(model, lr, batch_size)
    if len(requested_devices(trainer)) > 1:
        raise InputError("emonet.fit trains on one device. For several, use emonet train with trainer=ddp.")
    dtype = _dtype_of(model)
    if model.supervised:
        features, labels = _checked(x, y, dtype)
    elif y is None and validation is None:
        features, labels = _unlabelled(x, model)
    else:
        raise InputError(f"{type(model).__name__} learns without labels. Call emonet.fit(model, x).")
    model.check(features)
    _check_labels(model, labels)
    columns = _columns(model, fields or {}, len(labels))

    job = Fit(model, torch.arange(len(labels), device="cpu"), seed, name="fit", kept=True)
    if validation is not None:
        held_features, held_labels = _checked(*validation, dtype)
        job.validation = len(labels) + torch.arange(len(held_labels), device="cpu")
        features = torch.cat([features, held_features.to(features)])
        labels = torch.cat([labels, held_labels])
    setup = Setup(features, labels, trainer, lambda names, rows: columns)
    if model.recurrent:
        setup.trials = _trial_indices(columns, len(labels))
        setup.stimuli = _stimulus_indices(columns, len(labels))
    (done,) = train([job], setup)
    model = done.model.to(features.device)
    if job.validation is not None and getattr(model, "tempering", None) is not None:
        outputs = validation_outputs(done, job.validation, setup)
        model.to(features.device).temper([(outputs, held_labels)], len(held_labels))
    elif model.constructor_arguments().get("temperature_scaling"):
        model.temper([], 0)  # it notes that the setting, which was asked for, has nothing to work with
    return model


def _set_steps(model: Model, lr: float | None, batch_size: int | None) -> None:
    if lr is None and batch_size is None:
        return
    if not isinstance(model, Network):
        raise InputError(f"{type(model).__name__} is fitted by a solver, which takes no lr or batch_size.")
    if lr is not None:
        check_number("lr", lr)
        model.lr = lr
    if batch_size is not None:
        check_count("batch_size", batch_size)
        model.batch_size = batch_size


def _dtype_of(model: Model) -> torch.dtype | None:
    """Give the type of a network's weights, which its features must have. A solver follows its features."""
    if isinstance(model, Network):
        for parameter in model.parameters():
            return parameter.dtype
    return None


def _check_labels(model: Model, labels: Tensor) -> None:
    regresses = any(getattr(part, "regression", False) or getattr(part, "ratings", None) for part in model.modules())
    if labels.is_floating_point() != regresses:
        raise InputError("y must hold one class index a window, or ratings (windows, targets) with regression=True.")
    if regresses or not model.supervised:
        return
    if len(labels.unique()) < 2:
        raise InputError("y holds one class only. Fitting needs two or more.")
    if int(labels.max()) >= getattr(model, "n_classes", math.inf):
        raise InputError(f"y holds {int(labels.max()) + 1} classes, but the model was built for {model.n_classes}.")


def _columns(model: Model, fields: Mapping[str, Any], n_windows: int) -> dict[str, np.ndarray]:
    """Give the fields as arrays. Unless one says otherwise, the windows are in the order of time."""
    columns = {"order": np.arange(n_windows)} | {name: np.asarray(values) for name, values in fields.items()}
    for name in model.needs:
        if name not in columns or columns[name].shape != (n_windows,):
            raise InputError(f"The model needs each window's {name}. Pass fields={{{name!r}: [...]}}.")
    return columns


def _trial_indices(columns: Mapping[str, np.ndarray], n_windows: int) -> np.ndarray:
    if "trial" not in columns or columns["trial"].shape != (n_windows,):
        raise InputError(
            f"A recurrent network needs the trial of each of the {n_windows} windows, those for validation last. "
            "Pass fields={'trial': [...]}."
        )
    return np.unique(columns["trial"], return_inverse=True)[1]


def _stimulus_indices(columns: Mapping[str, np.ndarray], n_windows: int) -> np.ndarray | None:
    if "stimulus" not in columns:
        return None
    if columns["stimulus"].shape != (n_windows,):
        raise InputError(
            f"fields must name the stimulus of each of the {n_windows} windows, those for validation last."
        )
    return np.unique(columns["stimulus"], return_inverse=True)[1]


def _are_ratings(y: Any) -> bool:
    if np.ndim(y) != 2:
        return False
    return y.is_floating_point() if isinstance(y, Tensor) else np.asarray(y).dtype.kind == "f"


def _unlabelled(x: Any, model: Model) -> tuple[Tensor, Tensor]:
    """Join trials of unequal length by ending the shorter ones in NaN."""
    if not isinstance(x, list | tuple) or not x:
        return _checked(x, np.zeros(len(x), int), None)
    trials = [_checked(each[None], [0], None)[0] for each in x]
    for each in trials:
        model.check(each)
    longest = max(each.shape[-1] for each in trials)
    padded = [nn.functional.pad(each, (0, longest - each.shape[-1]), value=math.nan) for each in trials]
    return torch.cat(padded), torch.from_numpy(np.zeros(len(x), int))


def _checked(x: Any, y: Any, dtype: torch.dtype | None) -> tuple[Tensor, Tensor]:
    features = x.detach() if isinstance(x, Tensor) else torch.from_numpy(np.array(x))
    labels = np.array(y.cpu().numpy() if isinstance(y, Tensor) else y)
    rated = _are_ratings(labels) and len(labels) == len(features) and np.isfinite(labels).all()
    are_indices = labels.shape == features.shape[:1] and labels.dtype.kind in "biu" and (labels >= 0).all()
    if not (rated or are_indices):
        raise InputError(
            f"y must hold one class index from 0 up for each of the {len(features)} windows of x; "
            f"got shape {labels.shape} and type {labels.dtype}."
        )
    if not features.isfinite().all():
        raise InputError("x holds NaN or infinite values. Repair or remove those windows.")
    features = features.to(dtype or torch.promote_types(features.dtype, torch.float32))
    return features, torch.from_numpy(labels).to(features.dtype if rated else torch.long)
