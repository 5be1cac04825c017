"""Minibatches of whole trials, and the mixing of viewings. All data is simulated."""

from copy import deepcopy

import lightning
import numpy as np
import pytest
import torch

from emonet.models import GRU
from emonet.notes import collect_notes
from emonet.training.augment import Augment
from emonet.training.fit import Fit
from emonet.training.optimization import Optimization
from emonet.training.sequences import Sequences, make_batches
from emonet.training.setup import Setup
from emonet.training.snapshots import Snapshots
from emonet.training.stack import Stack
from emonet.training.strategies import prepare, train
from emonet.training.viewings import Viewings

# Ten subjects see four stimuli, which last from 3 to 7 windows.
TRIALS = np.repeat(np.arange(40), np.tile([3, 7, 5, 4], 10))
STIMULI = TRIALS % 4
SUBJECTS = TRIALS // 4
CPU = {"accelerator": "cpu", "max_epochs": 4}


def study(x=None, y=None, trainer=CPU, stimuli=STIMULI, **options):
    if x is None:
        x = torch.from_numpy(np.random.default_rng(0).standard_normal((len(TRIALS), 6)))
    if y is None:
        y = torch.from_numpy(STIMULI % 2)
    return Setup(x, y, trainer, trials=TRIALS, stimuli=stimuli, subjects=torch.from_numpy(SUBJECTS), **options)


def rows_of(subjects):
    return torch.from_numpy(np.flatnonzero(np.isin(SUBJECTS, subjects)))


def network(n_classes=2, **settings):
    return GRU(6, n_classes, **{"width": 6, "hidden": 4, "batch_size": 8, "min_steps": 0} | settings).double()


def ragged_fits(**settings):
    """Members that differ in rows, epochs and validation. The last has too few viewings to mix."""
    return [
        Fit(network(**settings), rows_of(range(7)), 1, rows_of([7, 8])),
        Fit(network(**settings), rows_of(range(4, 9)), 2, epochs=2),
        Fit(network(**settings), rows_of([0, 1]), 3, rows_of([5])),
    ]


def batches_of(fit, setup):
    prepare(fit, setup)
    return make_batches([fit], setup, fit.model.scaler.mean)


def assert_same_weights(first, second):
    assert [fit.epochs for fit in first] == [fit.epochs for fit in second]
    for one, other in zip(first, second, strict=True):
        torch.testing.assert_close(one.model.state_dict(), other.model.state_dict(), atol=1e-8, rtol=0)


def test_long_trials_are_cut_and_short_ones_padded_from_their_own_windows():
    sequences = Sequences.of(torch.arange(10), network(memory=4), study())
    assert sequences.rows.tolist() == [[0, 1, 2, 0], [3, 4, 5, 6], [7, 8, 9, 7]]
    assert sequences.place.tolist() == [0, 0, 1]
    assert sequences.padded(torch.ones(10)).sum(dim=1).tolist() == [3, 4, 3]


def test_a_mixture_joins_other_viewers_of_the_same_moment_with_the_same_class():
    y = torch.from_numpy(SUBJECTS % 2)  # viewers disagree
    fit = Fit(network(memory=4), rows_of(range(8)))
    step_in_trial = np.arange(len(TRIALS)) - np.searchsorted(TRIALS, TRIALS)
    for batch in batches_of(fit, study(y=y)).training([0], epoch=0):
        assert ((batch.mixing[0, :, 0] != 0) == torch.tensor([True, True, False, True, True])).all()
        for first, second in [(0, 1), (3, 4)]:
            one, other = batch.rows[0, :, first].numpy(), batch.rows[0, :, second].numpy()
            assert (SUBJECTS[one] != SUBJECTS[other]).all()
            for shared in (STIMULI, step_in_trial, y.numpy()):
                np.testing.assert_array_equal(shared[one], shared[other])


@pytest.mark.parametrize("n_viewers", [1, 3, 4, 20])
def test_mixing_keeps_the_variance_of_what_is_a_viewers_own(n_viewers):
    groups = np.arange(6000) // n_viewers
    own = np.random.default_rng(0).standard_normal(6000)
    viewings = Viewings(groups, most=3)
    mixed = (own[viewings.draw(seed=1)] * viewings.coefficients()[:, 0]).sum(axis=1)
    assert mixed.var() == pytest.approx(1, abs=0.08)
    assert np.array_equal(mixed, own) == (n_viewers < 4)


def test_a_batch_is_the_sum_that_its_coefficients_describe():
    fit = Fit(network(), rows_of(range(10)))
    setup = study()
    batches = batches_of(fit, setup)
    batch = next(batches.training([0], epoch=0))
    sources = fit.model.scaler(setup.x)[batch.rows[0]]
    of_windows, of_means = torch.einsum("bks,bstf->kbtf", batch.mixing[0], sources)
    mixed, _, _ = batches.read(batch, fit.model.as_stack(), augment=True)
    torch.testing.assert_close(mixed[0], of_windows + of_means.mean(dim=1, keepdim=True))


def test_ratings_are_mixed_as_the_features_are():
    x = torch.randn(40, 6, dtype=torch.float64)[TRIALS]
    fit = Fit(network(1, regression=True), rows_of(range(10)))
    batches = batches_of(fit, study(x, 5 + 2 * x[:, :1]))
    batch = next(batches.training([0], epoch=0))
    mixed, ratings, _ = batches.read(batch, fit.model.as_stack(), augment=True)
    assert batch.mixing is not None
    torch.testing.assert_close(ratings, mixed.flatten(1, 2)[..., :1])


@pytest.mark.parametrize("stimuli", [None, np.full(len(TRIALS), -1), TRIALS], ids=["none", "unknown", "unique"])
def test_without_a_shared_stimulus_nothing_is_mixed_or_timed(stimuli):
    fit = Fit(network(), rows_of(range(10)))
    batch = next(batches_of(fit, study(stimuli=stimuli)).training([0], epoch=0))
    assert batch.mixing is None
    assert fit.model.timed_span == 0


def test_nothing_outside_the_training_rows_reaches_the_weights():
    first = Fit(network(), rows_of(range(7)))
    second = deepcopy(first)
    plain = study()
    changed = study(plain.x.clone(), plain.y.clone())
    changed.x[rows_of([7, 8, 9])] = torch.nan
    changed.y[rows_of([7, 8, 9])] = 0
    list(train([first], plain))
    list(train([second], changed))
    assert_same_weights([first], [second])


@pytest.mark.parametrize(
    ("settings", "optimization"),
    [
        ({}, Optimization()),
        ({"memory": 4, "input_noise": 0.3}, Optimization(augment=Augment(noise=0.1))),
        ({}, Optimization(align="dann")),
        ({}, Optimization(align="coral")),
    ],
)
def test_a_member_of_a_stack_learns_what_it_would_alone_with_callbacks(settings, optimization):
    together = ragged_fits(**settings)
    alone = deepcopy(together)
    list(train(together, study(optimization=optimization)))
    with collect_notes() as notes:
        list(train(alone, study(trainer=CPU | {"callbacks": [lightning.Callback()]}, optimization=optimization)))
    assert any("trains alone" in text for text in notes)
    assert_same_weights(together, alone)


def test_the_ranks_of_ddp_share_out_each_batch():
    fit = Fit(network(input_noise=0.5), rows_of(range(10)))
    batches = batches_of(fit, study())

    def first_batch(rank, n_ranks):
        batch = next(batches.training([0], 0, rank, n_ranks))
        return batches.read(batch, fit.model.as_stack(), augment=True)[0]

    torch.testing.assert_close(first_batch(1, 2), first_batch(0, 1)[:, 1::2])


def test_an_interrupted_stack_goes_on_with_its_schedule(tmp_path, monkeypatch):
    undisturbed = ragged_fits()
    interrupted = deepcopy(undisturbed)
    resumed = deepcopy(undisturbed)
    list(train(undisturbed, study()))
    start_epoch = Stack.on_train_epoch_start
    epochs = []

    def fail_once(stack):
        epochs.append(stack.epoch)
        if epochs == [0, 1]:
            raise OSError("interrupted")
        start_epoch(stack)

    monkeypatch.setattr(Stack, "on_train_epoch_start", fail_once)
    with pytest.raises(OSError, match="interrupted"):
        list(train(interrupted, study(snapshots=Snapshots(tmp_path, 0))))
    list(train(resumed, study(snapshots=Snapshots(tmp_path, 0))))
    assert epochs == [0, 1, 1, 2, 3]
    assert_same_weights(undisturbed, resumed)


@pytest.mark.parametrize(("min_steps", "max_epochs", "expected"), [(0, 9, 2), (18, 9, 4), (18, 3, 3)])
def test_a_small_study_gets_enough_epochs_for_its_steps(min_steps, max_epochs, expected):
    fit = Fit(network(epochs=2, min_steps=min_steps), rows_of(range(10)))  # five steps an epoch
    list(train([fit], study(trainer=CPU | {"max_epochs": max_epochs})))
    assert fit.epochs == expected


@pytest.mark.parametrize(
    ("optimization", "text"),
    [(Optimization(augment=Augment(mixup=0.5)), "mixup does nothing"), (Optimization(align="coral"), "mixes no")],
)
def test_what_cannot_apply_is_noted(optimization, text):
    with collect_notes() as notes:
        list(train([Fit(network(), rows_of(range(8)))], study(optimization=optimization)))
    assert any(text in each for each in notes)
