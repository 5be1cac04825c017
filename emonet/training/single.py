"""Train one network under an ordinary Trainer: a user's LightningModule as it is, or any other inside a plain one."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, cast

import lightning
import torch
from torch import Tensor, nn

from emonet.models.base import Network, Weights
from emonet.models.networks.keyed_random import KeyedRandom
from emonet.training.batches import Batch, Batches
from emonet.training.best_epoch import make_keeper
from emonet.training.compiled import compiled
from emonet.training.fit import Fit
from emonet.training.losses import evaluating, training_losses
from emonet.training.setup import Setup
from emonet.training.stacked import fit_stacks
from emonet.training.stopping import Stopping
from emonet.training.trainer import package_of

log = logging.getLogger(__name__)

_STAND_INS = 512  # training rows that are watched where a fit holds none out


def lightning_module(network: Network) -> Any:
    """Give the user's LightningModule inside a network, if there is one."""
    module = getattr(network, "module", None)
    return module if isinstance(module, package_of(module).LightningModule) else None


def overrides(module: Any, name: str) -> bool:
    """Whether a LightningModule, or its class, has a hook of its own."""
    cls = module if isinstance(module, type) else type(module)
    return not getattr(cls, name).__module__.startswith(("lightning.", "pytorch_lightning."))


def fit_singly(jobs: Iterable[Fit], setup: Setup) -> Iterator[Fit]:
    for job in jobs:
        name, network = f"single {job.name}", cast(Network, job.model)
        if not (finished := setup.snapshots and setup.snapshots.load(name)):
            with setup.snapshots.guarding() if setup.snapshots else nullcontext():
                stopping = _fit(job, setup)
            finished = {"stopping": vars(stopping) | {"kept": {}}, "weights": network.state_dict()}
            if setup.snapshots:
                setup.snapshots.save(name, finished)
        network.load_state_dict(finished["weights"])
        Stopping(**finished["stopping"]).deliver(job)
        setup.report(finished=1)
        yield job


def _fit(job: Fit, setup: Setup) -> Stopping:
    network = cast(Network, job.model)
    if sum(network.pretraining) and not job.fitted:  # it has no labels to validate on, so callbacks start after it
        list(fit_stacks([replace(job, epochs=0, name=f"{job.name}/pretraining")], replace(setup, advance=None)))
    module, fit = lightning_module(network) or _Holder(network), Steps(job, setup)
    keeper, saver = make_keeper(fit, package_of(module))
    trainer = setup.make_trainer(
        job.name,
        module,
        max_epochs=keeper.stopping.last,
        callbacks=[keeper, *setup.callbacks(), *saver],
        log_every_n_steps=min(setup.options.get("log_every_n_steps", 50), len(fit)),
        use_distributed_sampler=False,
    )
    held = {"val_dataloaders": _Held(fit)} if overrides(module, "validation_step") else {}
    with _lending(module, training_step=fit.training_step, configure_optimizers=fit.configure_optimizers):
        fit.trainer = trainer
        setup.fit(trainer, module, job.seed, train_dataloaders=fit, **held, **keeper.resume_from())
    network.cpu()
    return keeper.finish()


class Steps:
    """One network's batches ``(x, y)``, and the steps that its module does not bring. They are those of a stack."""

    trainer: lightning.Trainer

    def __init__(self, job: Fit, setup: Setup) -> None:
        self.job, self.setup, self.network = job, setup, cast(Network, job.model).to(setup.device)
        self.batches = Batches([job], self.network.batch_size, setup, self.network.scaler.mean)
        self.first = 0 if job.fitted else sum(self.network.pretraining)
        self.watched = job.rows[:: -(-len(job.rows) // _STAND_INS)] if job.validation is None else job.validation
        self.loss: Tensor | None = None  # of the last step, without any penalty, if that step was ours
        self._step = compiled(self._run, setup) if setup.optimization.compile else self._run

    def __len__(self) -> int:
        return self.batches.steps(0)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        # Lightning opens an epoch's iterator before it counts the epoch, so all of this waits for the first batch.
        epoch, trainer = self.first + self.trainer.current_epoch, self.trainer
        for batch in self.batches.training([0], epoch, trainer.global_rank, trainer.world_size):
            x, y, weight = self.read(batch, augment=True)
            self._current = batch, weight
            yield x[0], y[0]

    def read(self, batch: Batch, *, augment: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        return self.batches.read(batch, self._weights("scaler", "ratings"), augment=augment)

    def training_step(self, pair: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        (batch, weight), weights = self._current, self._weights("scaler", "alignment")
        data, epoch = (pair[0][None], pair[1][None], weight), self.trainer.current_epoch
        self.loss, total = training_losses(self.network, self._step, weights, batch, data, self.batches, epoch)
        return total

    def configure_optimizers(self) -> dict[str, Any]:
        optimization, network = self.setup.optimization, self.network
        group = {"params": [p for p in network.parameters() if p.requires_grad], **optimization.group(network)}
        # Lightning cannot clip for a fused optimiser under mixed precision.
        fused = self.setup.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        optimizer = optimization.make_optimizer(network, [group], fused)
        schedule = {
            "scheduler": optimization.make_scheduler(optimizer),
            "monitor": "val_loss" if optimization.watches else None,
        }
        return {"optimizer": optimizer} | ({"lr_scheduler": schedule} if optimization.scheduler else {})

    def validation_loss(self) -> float:
        total, network = 0.0, self.network
        with evaluating(network):
            for batch in self.batches.validation({0: self.watched}):
                x, y, weight = self.read(batch)
                total = total + (network.errors(network.logits(x[0].to(self.dtype)), y[0]) * weight[0]).sum()  # type: ignore[assignment]
        return self.trainer.strategy.broadcast(float(total))  # ranks must agree on when to stop

    @property
    def dtype(self) -> torch.dtype:
        return next(self.network.parameters()).dtype

    def _run(self, weights: Weights, x: Tensor) -> tuple[Tensor, Tensor | None]:
        network, alignment = self.network, getattr(self.network, "alignment", None)
        with KeyedRandom(weights["keys"][0]) if network.training else nullcontext():
            logits, z = (
                alignment.features(network, lambda: network.logits(x[0])) if alignment else (network.logits(x[0]), None)
            )
        return logits[None], None if z is None else z[None]

    def _weights(self, *parts: str) -> dict[str, Tensor]:
        modules = {name: module for name in parts if (module := getattr(self.network, name, None))}
        named = ((f"{p}.{name}", t) for p, m in modules.items() for name, t in m.state_dict(keep_vars=True).items())
        return {name: tensor[None] for name, tensor in named}


class _Held:
    """The batches of a module's own ``validation_step``."""

    def __init__(self, fit: Steps) -> None:
        self._batches = list(fit.batches.validation({0: fit.watched}))
        self._fit = fit

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return ((x[0], y[0]) for x, y, _ in map(self._fit.read, self._batches))


class _Holder(lightning.LightningModule):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x, standardized=True)


@contextmanager
def _lending(module: Any, **methods: Any) -> Iterator[None]:
    """Give a module those of ``methods`` that it lacks, for one fit."""
    lent = {name: method for name, method in methods.items() if not overrides(module, name)}
    vars(module).update(lent)
    try:
        yield
    finally:
        for name in lent:
            del vars(module)[name]
        module.trainer = None  # and with it the data
