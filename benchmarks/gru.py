"""The six GRUs of a five-fold study, against the same network with torch.nn.GRU in a plain PyTorch loop."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.timing import Result, in_turns
from emonet.models import GRU
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.strategies import train
from emonet.training.trainer import on_device

MEMBERS = 6
EPOCHS = 2
BATCH = 64
# The size of a fold of FACED.
SUBJECTS = 48
STIMULI = 28
STEPS = 30
FEATURES = 150
CLASSES = 9
WIDTH = 128
HIDDEN = 32


class Plain(nn.Module):
    """The layers of ``model=gru``."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Linear(FEATURES, WIDTH)
        self.gru = nn.GRU(WIDTH, HIDDEN, batch_first=True)
        self.gate = nn.Linear(HIDDEN, WIDTH)
        self.timing = nn.Parameter(torch.zeros(STEPS, WIDTH))
        self.head = nn.Linear(HIDDEN + WIDTH, CLASSES)

    def forward(self, x: Tensor) -> Tensor:
        x = x.clamp(-4, 4)
        x = x * ((1 + x.square().mean(dim=-1, keepdim=True)) / 2).rsqrt()
        signed, unsigned = self.encoder(F.dropout(x, 0.1)).chunk(2, dim=-1)
        codes = torch.cat([signed, unsigned.abs() - 0.45], dim=-1)
        units, _ = self.gru(codes)
        is_timed = torch.rand(len(x), 1, 1, device=x.device) >= 0.2
        evidence = codes * (1 + self.gate(units) + 5 * self.timing * is_timed)
        counts = torch.arange(1, STEPS + 1, device=x.device)
        sums = evidence.cumsum(dim=1) * counts.rsqrt()[:, None]
        return self.head(F.dropout(torch.cat([units, sums], dim=-1), 0.2))


def mixed(x: Tensor, stimuli: Tensor) -> Tensor:
    """Mix three viewings of each of ``stimuli`` from ``x`` (subjects, stimuli, steps, features), and add noise."""
    subjects = torch.randint(SUBJECTS, (5, len(stimuli)), device=x.device)
    others = torch.randint_like(stimuli, STIMULI)
    difference = (x[subjects[3], others] - x[subjects[4], others]) / 2**0.5
    viewings = x[subjects[:3], stimuli].sum(dim=0) / 3**0.5
    return (viewings + difference) / 2**0.5 + 0.5 * difference.mean(dim=1, keepdim=True)


def plain_loop(x: Tensor, n_members: int, n_epochs: int) -> None:
    """It has fused Adam and features that are already standardised, and it logs nothing."""
    for _ in range(n_members):
        network = Plain().to(x.device)
        optimizer = torch.optim.AdamW(network.parameters(), 0.01, weight_decay=0.1, fused=True)
        for _ in range(n_epochs):
            for trials in torch.randperm(SUBJECTS * STIMULI, device=x.device).split(BATCH):
                stimuli = trials % STIMULI
                logits = network(mixed(x, stimuli)).flatten(0, 1)
                loss = F.cross_entropy(logits, (stimuli % CLASSES).repeat_interleave(STEPS), label_smoothing=0.1)
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()


def ours(x: Tensor, n_members: int, n_epochs: int) -> None:
    windows = x.flatten(0, 2)
    trials = np.arange(len(windows)) // STEPS
    stimuli = trials % STIMULI
    options = on_device({"max_epochs": n_epochs}, x.device)
    setup = Setup(windows, torch.from_numpy(stimuli % CLASSES), options, trials=trials, stimuli=stimuli)
    build = partial(GRU, FEATURES, CLASSES, width=WIDTH, hidden=HIDDEN, batch_size=BATCH)
    list(train([Fit(build(), torch.arange(len(windows)), seed) for seed in range(n_members)], setup))


def run(device: torch.device) -> Iterator[Result]:
    torch.manual_seed(0)
    x = torch.randn(SUBJECTS, STIMULI, STEPS, FEATURES).to(device)
    in_turns(partial(ours, x, 1, 1), partial(plain_loop, x, 1, 1), rounds=1)  # pays for the imports
    seconds, peer = in_turns(partial(ours, x, MEMBERS, EPOCHS), partial(plain_loop, x, MEMBERS, EPOCHS), rounds=2)
    windows = MEMBERS * EPOCHS * SUBJECTS * STIMULI * STEPS
    rates = f"{windows / seconds:,.0f} against {windows / peer:,.0f} windows a second."
    yield Result(f"{MEMBERS} GRUs, {EPOCHS} epochs", seconds, "a plain PyTorch loop", peer, rates)
