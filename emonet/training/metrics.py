"""The metrics that a network's validation logs beside its loss, computed for all members of a stack at once."""

import warnings

import torch
from torch import Tensor, nn
from torchmetrics.functional.classification import multiclass_stat_scores
from torchmetrics.functional.regression import concordance_corrcoef

from emonet.errors import InputError

METRICS = ("val_accuracy", "val_balanced_accuracy", "val_concordance")  # for each, higher is better
VALIDATION_FIGURES = ("val_loss", *METRICS)
_PADDING = -1  # in the place of a class index


def check_mode(watcher: str, monitor: str, mode: str) -> None:
    """Refuse to minimise a metric. Lightning and torch do that unless they are told otherwise."""
    if monitor in METRICS and mode != "max":
        raise InputError(f"{watcher} watches {monitor} with mode={mode}, but higher is better. Give it mode=max.")


class ValidationMetrics:
    """Collects the batches of one validation pass, and then scores each member on all its windows."""

    def __init__(self) -> None:
        self._outputs: list[Tensor] = []
        self._targets: list[Tensor] = []
        self._weights: list[Tensor] = []

    def add(self, outputs: Tensor, y: Tensor, weight: Tensor) -> None:
        """Add a batch. Its members are those of the first batch, or the first few of them.

        Args:
            outputs: Logits or standardised ratings, shape (members, windows, outputs).
            y: Class indices, shape (members, windows), or standardised ratings, shaped like ``outputs``.
            weight: Zero where a window is only padding, shape (members, windows).
        """
        self._outputs.append(outputs)
        self._targets.append(y)
        self._weights.append(weight)

    def figures(self, losses: Tensor) -> list[dict[str, float]]:
        """Return each member's ``val_loss`` and metrics. Members, and ``losses``, are in the first batch's order."""
        outputs = _join(self._outputs)
        y = _join(self._targets)
        real = _join(self._weights) > 0
        columns = {"val_loss": losses}
        if y.is_floating_point():
            columns["val_concordance"] = _concordance(outputs, y, real)
        else:
            columns["val_accuracy"], columns["val_balanced_accuracy"] = _accuracies(outputs, y, real)
        table = torch.stack([column.double() for column in columns.values()], dim=1)
        return [dict(zip(columns, row, strict=True)) for row in table.tolist()]  # one read for all members


def _join(batches: list[Tensor]) -> Tensor:
    """Join batches (members, windows, ...) along the windows. Members that a batch lacks get zeros."""
    n_members = len(batches[0])
    padded = []
    for batch in batches:
        if len(batch) < n_members:
            other_axes = [0, 0] * (batch.ndim - 1)  # ``pad`` lists the last axis first
            batch = nn.functional.pad(batch, [*other_axes, 0, n_members - len(batch)])
        padded.append(batch)
    return torch.cat(padded, dim=1)


def _accuracies(logits: Tensor, y: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """Return the accuracy and the balanced accuracy over the ``real`` windows, each of shape (members,).

    As in scikit-learn, the latter is the mean recall of the classes that occur in ``y``. The macro average of
    torchmetrics would also count, as zero, a class that is only predicted.
    """
    counts = multiclass_stat_scores(
        logits.argmax(dim=-1),
        y.masked_fill(~real, _PADDING),
        num_classes=logits.shape[-1],
        average="none",
        multidim_average="samplewise",  # each member is one "sample"
        ignore_index=_PADDING,
        validate_args=False,
    ).double()
    true_positives = counts[..., 0]  # (members, classes)
    support = counts[..., -1]
    accuracy = true_positives.sum(dim=1) / support.sum(dim=1)
    recall = true_positives / support  # NaN for a class that does not occur
    return accuracy, recall.nanmean(dim=1)


def _concordance(predicted: Tensor, y: Tensor, real: Tensor) -> Tensor:
    """Return Lin's concordance correlation over the ``real`` windows, averaged over the ratings, shape (members,)."""
    with warnings.catch_warnings():
        # A constant column gives this warning and NaN. It covaries with nothing, so its concordance is zero.
        warnings.filterwarnings("ignore", "The variance of predictions or target is close to zero")
        concordance = concordance_corrcoef(_as_columns(predicted, real), _as_columns(y, real))
    return concordance.nan_to_num(0.0).reshape(len(y), -1).mean(dim=1)


def _as_columns(ratings: Tensor, real: Tensor) -> Tensor:
    """Turn ratings (members, windows, targets) into columns (windows, members * targets) for torchmetrics.

    ``concordance_corrcoef`` takes no mask, and divides its sums of squares by the number of rows less one. So padding
    is set to the mean, where it adds nothing to them, and the deviations are scaled to make up for the divisor.
    The means, variances and covariances that it finds are then those of each member's real windows.
    """
    real = real[..., None]
    ratings = ratings.double()
    n_real = real.sum(dim=1, keepdim=True).double()
    mean = ratings.where(real, 0.0).sum(dim=1, keepdim=True) / n_real
    deviations = (ratings - mean).where(real, 0.0)
    n_rows = ratings.shape[1]
    scale = ((n_rows - 1) / n_real).sqrt()
    return (mean + scale * deviations).transpose(0, 1).flatten(1)
