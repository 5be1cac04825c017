"""``model.extras`` gives a LightningModule subjects, stimuli and unlabelled test windows, but no test label."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import emonet
from tests.own_models import Lit, Plain
from tests.published.support import epochs, evaluate

EXAMPLES = Path(__file__).parents[2] / "examples"
FITS = []


class Listens(Lit):
    def __init__(self, n_features, n_classes, n_subjects):
        super().__init__(n_features, n_classes)
        self.batches = []

    def on_fit_start(self):
        FITS.append(self)

    def training_step(self, batch, batch_idx):
        self.batches.append(batch)
        self.reachable = self.trainer.train_dataloader.setup
        x, y, extras = batch
        return super().training_step((x, y), batch_idx) + 1e-3 * self(extras["unlabelled"]).square().mean()

    def validation_step(self, batch, batch_idx):
        x, y, _ = batch
        super().validation_step((x, y), batch_idx)


def identity(windows, sfreq):
    """The planted subject and trial of each window, as its features."""
    return windows.abs().amax(dim=-1)[:, :2].round()


def marked_epochs():
    """A sine whose amplitude is 10 times the subject's number on one channel, and the trial's on the next."""
    marked = epochs().copy()
    trials = np.arange(len(marked))
    sine = 1e-6 * np.sin(2 * np.pi * 10 * marked.times)
    marked._data[:, 0] = 10 * (1 + trials[:, None] // 6) * sine
    marked._data[:, 1] = 10 * (1 + trials[:, None] % 6) * sine
    return marked


def numbers(x):
    """Read the subjects' and the trials' numbers, from 0, out of a batch."""
    return ((x.flatten(1) / 10).round().long() - 1).T


def test_each_fit_gets_the_windows_that_it_will_be_scored_on_and_none_of_their_labels():
    FITS.clear()
    settings = {"model__standardize": False, "trainer__max_epochs": 1, "new_stimuli": False}
    result = emonet.evaluate(
        marked_epochs(),
        model=Listens,
        features=identity,
        model__extras=["subject", "stimulus", "unlabelled"],
        validation__use=1,
        **settings,
    )
    assert result.scores["unlabelled"]
    assert "also trained on its test windows" in " ".join(repr(result).split())
    assert result.scores["supplied"]["Listens"]["n_subjects"] == 3

    sides = []
    for module in FITS:
        x, _, extras = module.batches[0]
        subjects, trials = numbers(x)
        assert torch.equal(extras["subject"], subjects)
        assert torch.equal(extras["stimulus"], trials)
        assert extras["unlabelled"].shape == x.shape
        unlabelled, unlabelled_trials = numbers(extras["unlabelled"])
        assert unlabelled_trials[:24].diff().min() < 0
        sides.append((set(subjects.tolist()), set(unlabelled.tolist())))

    # The folds come one after another, each with a fit that is validated and then one that is kept.
    everyone = {0, 1, 2}
    for subject in everyone:
        trained, unlabelled = sides[2 * subject]
        assert trained | unlabelled == everyone - {subject}
        assert not trained & unlabelled
        assert sides[2 * subject + 1] == (everyone - {subject}, {subject})
        reachable = FITS[2 * subject + 1].reachable
        tested = slice(24 * subject, 24 * (subject + 1))
        assert not reachable.y[tested].any()
        assert (reachable.stimuli[tested] == -1).all()
    assert sides[-1] == (everyone, everyone)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (Plain, {"model__extras": "subject"}, "Plain has none"),
        (Lit, {"model__extras": "labels"}, "must be one of subject, stimulus, unlabelled"),
        (Lit, {"model__extras": "subject", "augment": "mixup"}, "After mixup"),
        (Lit, {"model__extras": "unlabelled", "adapt": "running"}, "its past alone"),
    ],
)
def test_extras_that_cannot_work_are_refused(model, settings, message):
    with pytest.raises(emonet.InputError, match=message):
        evaluate(model, **settings)


def test_the_example_learns_and_says_what_it_used(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    runpy.run_path(str(EXAMPLES / "own_adaptation.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "beats chance" in printed
    assert "Transductive" in printed
