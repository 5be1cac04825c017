"""CSP and the tracker end in a batch as they do alone, and stored examples give one answer in any blocks."""

import pytest
import torch

import emonet
from emonet.models import CSP, KNN, SVM, ValenceTracker
from emonet.models.base import balancing_weights
from emonet.models.classical import distances
from emonet.models.solved import TrainingRows

Y = torch.arange(60) % 3


def covariances():
    signals = torch.randn(60, 2, 5, 40)
    signals[:, :, 0] *= 1 + Y[:, None, None]
    return signals @ signals.mT / 40


def muscles():
    power = torch.randn(60, 1, 6) + torch.randn(60).cumsum(dim=0)[:, None, None] / 3
    return torch.stack([power, power / 2], dim=2)


def training_rows(x, rows, budget):
    fields = {"subject": (rows // 20).numpy(), "order": rows.numpy()}
    weight = balancing_weights(Y[rows], 3)
    return TrainingRows(x, rows, Y[rows], weight, torch.device("cpu"), budget, seed=len(rows), fields=fields)


@pytest.mark.parametrize(
    ("build", "simulate"),
    [
        (lambda: CSP(5, 3, n_bands=2, n_filters=2, classifier="lda"), covariances),
        (lambda: ValenceTracker(3, binary="draw", tol=0.05), muscles),
    ],
    ids=["csp", "valence_tracker"],
)
def test_fits_of_unequal_size_end_together_and_in_pieces_as_they_do_alone(build, simulate):
    x = simulate()
    folds = [torch.arange(50), torch.arange(25, 60), torch.arange(17)]
    together = [build() for _ in folds]
    list(together[0].solve_together(together, [training_rows(x, rows, budget=200_000) for rows in folds]))
    for model, rows in zip(together, folds, strict=True):
        alone = build()
        list(alone.solve_together([alone], [training_rows(x, rows, budget=10**9)]))
        torch.testing.assert_close(model(x).softmax(dim=1), alone(x).softmax(dim=1), atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", [KNN, SVM])
def test_the_blocks_of_examples_change_no_prediction(kind, monkeypatch):
    x = torch.randn(80, 4)
    model = emonet.fit(kind(3), x[:60], Y, accelerator="cpu")
    expected = model(x[60:])
    monkeypatch.setattr(distances, "_MOST_AT_ONCE", 12)  # three examples, which are fewer than k
    torch.testing.assert_close(model(x[60:]), expected)
    assert model.double()(x[60:].double()).dtype == torch.float64
