"""Networks trained by emonet, against the same work one at a time with plain Lightning and a DataLoader."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.timing import Result, in_turns
from emonet.models.base import Network
from emonet.training.fit import Fit
from emonet.training.setup import Setup
from emonet.training.strategies import train
from emonet.training.trainer import make_trainer, on_device, quiet

BATCH, CLASSES = 50, 3


class Plain(lightning.LightningModule):
    """It has fused Adam, and no logger, progress bar or checkpoints."""

    def __init__(self, layers: nn.Module) -> None:
        super().__init__()
        self.layers = layers

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.layers(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 0.003, weight_decay=0, fused=True)


@dataclass
class Study:
    """``members`` fits, each on ``windows`` of its own, of simulated features with the given ``shape``."""

    members: int
    windows: int
    shape: tuple[int, ...]
    epochs: int
    device: torch.device

    def __post_init__(self) -> None:
        torch.manual_seed(0)
        self.x = torch.randn(self.members * self.windows, *self.shape)
        self.y = torch.randint(0, CLASSES, (len(self.x),))
        self.rows = torch.arange(len(self.x)).split(self.windows)
        self.options = on_device({"max_epochs": self.epochs}, torch.device(self.device.type, self.device.index or 0))

    def compare(self, name: str, ours: Callable[[], Network], plain: Callable[[], nn.Module], **data: Any) -> Result:
        """Time both, after a step of each has paid for imports and for loading any kernel."""
        warm = replace(self, members=1, windows=BATCH, epochs=1)
        in_turns(warm._ours(ours), warm._one_by_one(plain, **data), rounds=1)
        seconds, peer = in_turns(self._ours(ours), self._one_by_one(plain, **data), rounds=2)
        samples = len(self.x) * self.epochs
        rates = f"{samples / seconds:,.0f} against {samples / peer:,.0f} samples a second."
        return Result(f"{self.members} {name}, {self.epochs} epochs", seconds, "plain Lightning", peer, rates)

    def _ours(self, build: Callable[[], Network]) -> Callable[[], object]:
        def work() -> object:
            jobs = [Fit(build(), own, seed) for seed, own in enumerate(self.rows)]
            return list(train(jobs, Setup(self.x, self.y, self.options)))

        return work

    def _one_by_one(self, build: Callable[[], nn.Module], prepare: Callable = lambda x: x) -> Callable[[], object]:
        datasets = [TensorDataset(prepare(self.x[own]), self.y[own]) for own in self.rows]

        def work() -> None:
            with quiet():
                for dataset in datasets:
                    make_trainer(self.options).fit(Plain(build()), DataLoader(dataset, BATCH, shuffle=True))

        return work
