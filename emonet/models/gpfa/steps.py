"""Scalers and quadratic classifiers that take every time step of a trial as a sample.

They need only sums over the steps. So a batch of them is fitted on the device, from features that are read in pieces.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from emonet.errors import InputError
from emonet.features.spd import cholesky
from emonet.models.classical.distances import ABSENT
from emonet.models.gpfa.batch import by_class, on_each, store
from emonet.models.scaling import Standardize, gain_of
from emonet.models.solved import TrainingRows, pieces_with

_BYTES_PER_ENTRY = 64  # of a class's covariance, which is held in several forms, in float64
_LEAST_VARIANCE = 1e-12  # of a class in standardised features; less is rounding error


def by_step(trials: Tensor) -> Tensor:
    """Turn (trials, rows, steps) into (trials × steps, rows)."""
    return trials.mT.flatten(0, 1)


def step_evidence(classifier: nn.Module, trials: Tensor) -> Tensor:
    """Classify every step of ``trials`` (trials, rows, steps): logits of shape (trials, steps, classes)."""
    return classifier(by_step(trials)).reshape(len(trials), trials.shape[-1], -1)


def classifier_bytes(n_classes: int, n_rows: int) -> int:
    """Estimate the memory that one classifier adds to ``fit_classifiers``."""
    return _BYTES_PER_ENTRY * n_classes * n_rows**2


def fit_scalers(
    scalers: Sequence[Standardize], rows_of: Callable[[Tensor], Tensor], data: Sequence[TrainingRows]
) -> None:
    """Fit each scaler to all steps of its data. ``rows_of`` turns features into (windows, rows, steps)."""
    total: Any = 0
    squares: Any = 0
    for steps in _steps(torch.vmap(rows_of), data):
        total = total + steps.sum(dim=-1)
        squares = squares + steps.square().sum(dim=-1)
    n_steps = _n_steps(data)[:, None]
    mean = total / n_steps
    _store_scaling(scalers, mean, squares / n_steps - mean.square(), data[0].features.dtype)


def fit_classifiers(
    models: Sequence[Any], rows_of: Callable[[Any, Tensor], Tensor], data: Sequence[TrainingRows]
) -> None:
    """Fit each model's ``classifier``, a ``QuadraticDiscriminant``, as scikit-learn would fit it to all steps.

    Args:
        models: Models with equal settings.
        rows_of: Takes a model and features, and gives what is to be classified, shape (windows, rows, steps).
        data: Each model's windows. A step has the class of its window.
    """
    classifiers = [model.classifier for model in models]
    dtype = data[0].features.dtype
    counts, means, covariances = _class_moments(models, rows_of, data)

    shares = (counts / counts.sum(dim=1, keepdim=True))[..., None]
    mean = (shares * means).sum(dim=1)
    deviations = means - mean[:, None]
    variance = (shares * (covariances.diagonal(dim1=-2, dim2=-1) + deviations.square())).sum(dim=1)
    gain = _store_scaling([classifier.scaler for classifier in classifiers], mean, variance, dtype)[:, None]

    present = counts > 0
    scaled = covariances * gain[..., :, None] * gain[..., None, :]
    whiteners, log_determinants = _whiten(scaled, present, classifiers[0].shrinkage)
    # A class without training windows gets an offset so low that it is never predicted.
    store(classifiers, "offsets", (-0.5 * log_determinants).masked_fill(~present, ABSENT).to(dtype))
    store(classifiers, "means", (deviations * gain * present[..., None]).to(dtype))
    store(classifiers, "whiteners", (whiteners * present[..., None, None]).to(dtype))


def _class_moments(
    models: Sequence[Any], rows_of: Callable[[Any, Tensor], Tensor], data: Sequence[TrainingRows]
) -> tuple[Tensor, Tensor, Tensor]:
    """Give each class's number of steps, its mean (rows,) and its covariance (rows, rows), after axes (fits, classes).

    All are zero for a class without windows.
    """
    rows_of_class = by_class(data)
    parts = list(rows_of_class.values())
    total: Any = 0
    products: Any = 0
    for steps in _steps(on_each([models[fit] for fit, _ in rows_of_class], rows_of), parts):
        total = total + steps.sum(dim=-1)
        products = products + steps @ steps.mT
    counts = _n_steps(parts)
    means = total / counts[:, None]
    covariances = products / counts[:, None, None] - means[:, :, None] * means[:, None]

    n_classes = models[0].n_classes
    places = torch.tensor([fit * n_classes + label for fit, label in rows_of_class], device=counts.device)

    def for_all_classes(values: Tensor) -> Tensor:
        table = values.new_zeros(len(models) * n_classes, *values.shape[1:]).index_add(0, places, values)
        return table.reshape(len(models), n_classes, *values.shape[1:])

    return for_all_classes(counts), for_all_classes(means), for_all_classes(covariances)


def _whiten(covariances: Tensor, present: Tensor, shrinkage: float) -> tuple[Tensor, Tensor]:
    """Shrink covariances (fits, classes, rows, rows) to Σ. Give W, where W Wᵀ = Σ⁻¹, and log |Σ|."""
    mean_variance = covariances.diagonal(dim1=-2, dim2=-1).mean(dim=-1).masked_fill(~present, 1.0)
    if not (mean_variance > _LEAST_VARIANCE).all():
        raise InputError(
            "QuadraticDiscriminant cannot be fitted: the features of a class are constant, or not finite. "
            "Check the recordings, or add windows."
        )
    identity = torch.eye(covariances.shape[-1], dtype=covariances.dtype, device=covariances.device)
    root = cholesky((1 - shrinkage) * covariances + shrinkage * mean_variance[..., None, None] * identity)
    whiteners = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False).mT
    return whiteners, 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)


def _steps(rows_of: Callable[[Tensor], Tensor], data: Sequence[TrainingRows]) -> Iterator[Tensor]:
    """Yield ``rows_of`` each piece of features, as (fits, rows, some steps) in float64. Padding becomes zero."""
    ones = [torch.ones(len(each.rows), dtype=torch.float64, device="cpu") for each in data]
    for x, included in pieces_with(data, ones):
        by_row = rows_of(x).transpose(1, 2).to(torch.float64, memory_format=torch.contiguous_format, copy=True)
        yield by_row.mul_(included[:, None, :, None]).flatten(2)


def _n_steps(data: Sequence[TrainingRows]) -> Tensor:
    """Count the steps of each fit, shape (fits,)."""
    counts = [len(each.rows) * each.features.shape[-1] for each in data]
    return torch.tensor(counts, dtype=torch.float64, device=data[0].device)


def _store_scaling(scalers: Sequence[Standardize], mean: Tensor, variance: Tensor, dtype: torch.dtype) -> Tensor:
    """Set the scalers as ``Standardize.fit`` would, from moments (fits, rows). Return their gains."""
    gain = gain_of(mean, variance.clamp_min(0))
    store(scalers, "mean", mean.to(dtype))
    store(scalers, "gain", gain.to(dtype))
    return gain
