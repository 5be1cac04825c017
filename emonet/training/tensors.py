"""``emonet.fit``: train one model on tensors, with no study around them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from emonet.errors import InputError
from emonet.features.tensors import in_chunks
from emonet.models.base import Model, Network, Wrapped
from emonet.runtime.devices import requested_devices
from emonet.training.fit import Fit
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
    **trainer: Any,
) -> Any:
    """Fit a model, with classes weighted to count alike, and return it on the device of ``x``.

    Args:
        model: One of ``emonet.models``, or a plain module that gives logits. The latter comes back wrapped with
            the scaling that was fitted for it.
        x: Features, shape (windows, ...). For GPFA, (trials, channels, times) or a list of (channels, times).
        y: Class indices from 0, shape (windows,). GPFA takes none. For a model built with
            ``regression=True``, ratings of shape (windows, targets).
        validation: Held-out ``(x, y)``. A network then keeps its best epoch on them, and stops early.
        fields: Each window's value of whatever else the model needs, such as ``{"session": [...]}`` for GNMF.
        seed: Decides the order of batches, and any random starts.
        trainer: Arguments of Lightning's Trainer, such as ``max_epochs`` and ``accelerator``.
    """
    model = model if isinstance(model, Model) else Wrapped(model, lr=0.003, regression=_are_ratings(y))
    dtype = next((p.dtype for p in model.parameters()), None) if isinstance(model, Network) else None
    if not model.supervised and (y is not None or validation is not None):
        raise InputError(f"{type(model).__name__} learns without labels. Call emonet.fit(model, x).")
    features, labels = _checked(x, y, dtype) if model.supervised else _unlabelled(x, model)
    model.check(features)
    if labels.is_floating_point() != any(
        getattr(m, "regression", False) or getattr(m, "ratings", None) for m in model.modules()
    ):
        raise InputError("y must hold one class index a window, or ratings (windows, targets) with regression=True.")
    if len(requested_devices(trainer)) > 1:
        raise InputError("emonet.fit trains on one device. For several, use emonet train with trainer=ddp.")
    classes = model.supervised and not labels.is_floating_point()
    if classes and len(labels.unique()) < 2:
        raise InputError("y holds one class only. Fitting needs two or more.")
    if classes and int(labels.max()) >= getattr(model, "n_classes", math.inf):
        raise InputError(f"y holds {int(labels.max()) + 1} classes, but the model was built for {model.n_classes}.")
    known = {name: np.asarray(values) for name, values in {"order": range(len(labels)), **(fields or {})}.items()}
    if lacking := [name for name in model.needs if name not in known or known[name].shape != labels.shape[:1]]:
        raise InputError(f"The model needs each window's {lacking[0]}. Pass fields={{{lacking[0]!r}: [...]}}.")
    job = Fit(model, torch.arange(len(labels), device="cpu"), seed, name="fit", kept=True)
    if validation is not None:
        held_features, held_labels = _checked(*validation, dtype)
        job.validation = len(labels) + torch.arange(len(held_labels), device="cpu")
        features, labels = torch.cat([features, held_features.to(features)]), torch.cat([labels, held_labels])
    (done,) = train([job], Setup(features, labels, trainer, lambda names, rows: known))
    model = done.model.to(features.device)
    if isinstance(model, Network) and model.tempering is not None:
        with torch.no_grad():
            held = [] if validation is None else [(in_chunks(model, held_features.to(features)), held_labels)]
        model.temper(held, sum(len(own) for _, own in held))
    return model


def _are_ratings(y: Any) -> bool:
    return np.ndim(y) == 2 and (y.is_floating_point() if isinstance(y, Tensor) else np.asarray(y).dtype.kind == "f")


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
    if not rated and (labels.shape != features.shape[:1] or labels.dtype.kind not in "biu" or (labels < 0).any()):
        raise InputError(
            f"y must hold one class index from 0 up for each of the {len(features)} windows of x; "
            f"got shape {labels.shape} and type {labels.dtype}."
        )
    if not features.isfinite().all():
        raise InputError("x holds NaN or infinite values. Repair or remove those windows.")
    features = features.to(dtype or torch.promote_types(features.dtype, torch.float32))
    return features, torch.from_numpy(labels).to(features.dtype if rated else torch.long)
