"""Leave-one-subject-out with a small MLP, as one would write it in plain Lightning. It does not import emonet.

    python -m benchmarks.plain_study FOLDER

The folder has DE features in the layout of FACED. Each fold follows emonet's defaults: it finds the best epoch on a
fifth of its training subjects, is trained again on all of them, and is tested. The Trainer has fused Adam, and no
logger, progress bar, sanity check or checkpoints. The last line printed is the steps taken and the mean accuracy.
"""

import logging
import pickle
import sys
import warnings
from pathlib import Path

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

CLIP_CLASSES = np.repeat(np.arange(9), [3, 3, 3, 3, 4, 3, 3, 3, 3])
BATCH = 50
MAX_EPOCHS = 100
PATIENCE = 10


class SmallMLP(nn.Module):
    def __init__(self, n_features: int = 150, n_classes: int = 9) -> None:
        super().__init__()
        hidden = [nn.Linear(n_features, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.3)]
        self.layers = nn.Sequential(*hidden, nn.Linear(32, n_classes))

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x.flatten(1))


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = SmallMLP()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", nn.functional.cross_entropy(self.network(batch[0]), batch[1]))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 0.001, weight_decay=0, fused=True)


def read(folder: Path) -> tuple[Tensor, Tensor]:
    """Give the features (subjects, windows, channels, bands) and the classes (subjects, windows)."""
    clips = np.stack([pickle.loads(path.read_bytes()) for path in sorted(folder.glob("sub*"))])
    scalp = clips[:, :, :30]  # the last two channels are the ears
    x = torch.from_numpy(scalp).float().transpose(2, 3)  # (subjects, clips, seconds, channels, bands)
    y = torch.from_numpy(CLIP_CLASSES).repeat_interleave(x.shape[2])
    return x.flatten(1, 2), y.expand(len(x), -1)


def windows_of(x: Tensor, y: Tensor, subjects: np.ndarray, training_subjects: np.ndarray) -> TensorDataset:
    """Give some subjects' windows, standardised by those of the training subjects."""
    spread, mean = torch.std_mean(x[training_subjects], dim=(0, 1))
    return TensorDataset(((x[subjects] - mean) / spread).flatten(0, 1), y[subjects].flatten())


def make_trainer(max_epochs: int, callbacks: list[lightning.Callback]) -> lightning.Trainer:
    return lightning.Trainer(
        accelerator="cpu",
        max_epochs=max_epochs,
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
    )


def run_fold(x: Tensor, y: Tensor, tested: int) -> tuple[int, float]:
    """Give the number of steps that a fold took, and its accuracy."""
    others = np.random.default_rng(tested).permutation(np.delete(np.arange(len(x)), tested))
    held_out, inner = np.split(others, [round(len(others) / 5)])
    stopper = EarlyStopping("val_loss", patience=PATIENCE)
    search = make_trainer(MAX_EPOCHS, [stopper])
    training = DataLoader(windows_of(x, y, inner, inner), BATCH, shuffle=True, drop_last=True)
    search.fit(Classifier(), training, DataLoader(windows_of(x, y, held_out, inner), batch_size=1000))

    model = Classifier()
    refit = make_trainer(search.current_epoch - stopper.wait_count, [])
    refit.fit(model, DataLoader(windows_of(x, y, others, others), BATCH, shuffle=True, drop_last=True))

    test_x, test_y = windows_of(x, y, np.array([tested]), others).tensors
    with torch.no_grad():
        predicted = model.network.eval()(test_x).argmax(dim=1)
    return search.global_step + refit.global_step, float((predicted == test_y).float().mean())


def main() -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    x, y = read(Path(sys.argv[1]))
    steps, accuracies = zip(*[run_fold(x, y, tested) for tested in range(len(x))], strict=True)
    print(sum(steps), np.mean(accuracies))


if __name__ == "__main__":
    main()
