"""A simulated case in which aligning the training subjects helps on new ones."""

import pytest
import torch
from torch import nn

from emonet.models.base import Wrapped
from emonet.training.fit import Fit
from emonet.training.optimization import Optimization
from emonet.training.setup import Setup
from emonet.training.strategies import train

SEEDS = 4


def people(count, spread):
    """Two features show the class. The second shows it better, but has an offset of ``spread`` for each person."""
    subjects = torch.arange(count).repeat_interleave(50)
    y, offsets = torch.arange(len(subjects)) % 2, spread * torch.linspace(-1, 1, count)
    signal = torch.stack([4.0 * y, 8.0 * y + offsets[subjects]], dim=1)
    return signal + torch.randn_like(signal), y, subjects


def score(align, weight=1.0, draw=0):
    """Train on people who differ a little, and give the mean accuracy on people who differ five times as much."""
    torch.manual_seed(draw)
    (x, y, subjects), (new, truth, _) = people(6, 3), people(20, 15)
    networks = [nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2)) for _ in range(SEEDS)]
    jobs = [
        Fit(Wrapped(each, lr=0.02), torch.arange(len(y)), seed, name=str(seed)) for seed, each in enumerate(networks)
    ]
    optimization = Optimization(align=align, align_weight=weight)
    fitted = train(
        jobs, Setup(x, y, {"accelerator": "cpu", "max_epochs": 30}, optimization=optimization, subjects=subjects)
    )
    return sum(float((job.model(new).argmax(dim=1) == truth).float().mean()) for job in fitted) / SEEDS


@pytest.fixture(scope="module")
def plain():
    return score("none")


@pytest.mark.parametrize(("align", "weight"), [("dann", 1), ("coral", 10)])
def test_alignment_gives_up_a_feature_that_differs_between_people(align, weight, plain):
    assert score(align, weight) > plain + 0.05
