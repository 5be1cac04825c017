"""Train one network under an ordinary Trainer: a user's LightningModule as it is, or any other inside a plain one."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, cast

import lightning
from torch import Tensor, nn

from emonet.models.base import Network, Weights, Wrapped
from emonet.models.keyed_random import KeyedRandom
from emonet.models.networks.recurrent import Recurrent
from emonet.training.batches import Batch
from emonet.training.best_epoch import make_callbacks
from emonet.training.compiled import compiled
from emonet.training.extras import Extras, without_other_labels
from emonet.training.fit import Fit
from emonet.training.losses import evaluating, stacked_forward, training_losses
from emonet.training.metrics import ValidationMetrics
from emonet.training.sequences import make_batches
from emonet.training.setup import Setup
from emonet.training.stacked import fit_stacks
from emonet.training.stopping import Stopping
from emonet.training.trainer import package_of

_MOST_SAMPLED_ROWS = 512  # training rows that take the place of validation rows where a fit holds none out


def lightning_module(network: Network) -> Any:
    """Give the user's LightningModule inside a network, if there is one."""
    module = getattr(network, "module", None)
    return module if isinstance(module, package_of(module).LightningModule) else None


def overrides(module: Any, name: str) -> bool:
    """Whether a LightningModule, or its class, has a hook of its own."""
    cls = module if isinstance(module, type) else type(module)
    return not getattr(cls, name).__module__.startswith(("lightning.", "pytorch_lightning."))


def fit_singly(fits: Iterable[Fit], setup: Setup) -> Iterator[Fit]:
    """Train one network after another. One that an interrupted run had finished is loaded from its snapshot."""
    for fit in fits:
        snapshot_name = f"single {fit.name}"
        result = setup.load_snapshot(snapshot_name)
        if not result:
            with setup.saving_on_interrupt():
                stopping = _train(fit, setup)
            result = {"stopping": vars(stopping) | {"kept": {}}, "weights": fit.model.state_dict()}
            if setup.snapshots:
                setup.snapshots.save(snapshot_name, result)
        fit.model.load_state_dict(result["weights"])
        Stopping(**result["stopping"]).deliver(fit)
        setup.report(finished=1)
        yield fit


def _train(fit: Fit, setup: Setup) -> Stopping:
    network = cast(Network, fit.model)
    if sum(network.pretraining) and not fit.fitted:
        # Pretraining has no labels to validate on, so it runs as a stack of one, and callbacks start after it.
        pretraining = replace(fit, epochs=0, name=f"{fit.name}/pretraining")
        list(fit_stacks([pretraining], replace(setup, advance=None)))
    module = lightning_module(network) or _Holder(network)
    steps = Steps(fit, without_other_labels(setup, fit) if network.batch_extras else setup)
    best_epoch, last_callbacks = make_callbacks(steps, package_of(module))
    trainer = setup.make_trainer(
        fit.name,
        module,
        max_epochs=best_epoch.stopping.last,
        callbacks=[best_epoch, *setup.callbacks(), *last_callbacks],
        log_every_n_steps=min(setup.options.get("log_every_n_steps", 50), len(steps)),
        use_distributed_sampler=False,
    )
    steps.trainer = trainer
    loaders: dict[str, Any] = {"train_dataloaders": steps}
    if overrides(module, "validation_step"):
        loaders["val_dataloaders"] = _ValidationLoader(steps)
    with _default_methods(module, training_step=steps.training_step, configure_optimizers=steps.configure_optimizers):
        setup.fit(trainer, module, fit.seed, **loaders, **best_epoch.resume_arguments())
    network.cpu()
    return best_epoch.finish()


class Steps:
    """One network's loader of training batches ``(x, y)``, and the steps that its module does not define.

    The network is treated as a stack of one member, so that it learns what it would learn in a stack. That is why
    tensors gain and lose a first axis here.
    """

    trainer: lightning.Trainer

    def __init__(self, fit: Fit, setup: Setup) -> None:
        self.fit = fit
        self.setup = setup
        self.network = cast(Network, fit.model).to(setup.device)
        self.batches = make_batches([fit], setup, self.network.scaler.mean)
        self.loss: Tensor | None = None  # of the last step, without any penalty, if that step was ours
        module = lightning_module(self.network)
        self._has_own_step = module is not None and overrides(module, "training_step")
        self._extras = None
        if self.network.batch_extras:
            self._extras = Extras(list(self.network.batch_extras), fit, setup, self._module_input)
        self._pretraining_epochs = 0 if fit.fitted else sum(self.network.pretraining)
        self._training_forward = compiled(self._forward, setup) if setup.optimization.compile else self._forward

    def __len__(self) -> int:
        return self.batches.steps(0)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        # Lightning opens an epoch's iterator before it counts the epoch, so all of this waits for the first batch.
        epoch = self._pretraining_epochs + self.trainer.current_epoch
        if self._extras:
            self._extras.start_epoch(epoch, self.trainer.global_rank)
        for batch in self.batches.training([0], epoch, self.trainer.global_rank, self.trainer.world_size):
            x, y, weight = self.read(batch, augment=True)
            self._current = batch, weight
            if self._has_own_step:
                yield self.for_module(batch, x[0], y[0])
            else:
                yield x[0], y[0]

    def for_module(self, batch: Batch, x: Tensor, y: Tensor) -> tuple[Any, ...]:
        """Give a batch as a LightningModule's own steps take it, since they call its ``forward`` directly."""
        x = cast(Wrapped, self.network).module_input(x)
        if y.is_floating_point():
            y = y.to(x.dtype)
        if self._extras:
            return x, y, self._extras.of(batch)
        return x, y

    def _module_input(self, batch: Batch) -> Tensor:
        x, _, _ = self.read(batch)
        return cast(Wrapped, self.network).module_input(x[0])

    def validation_batches(self) -> Iterator[Batch]:
        """Yield batches of the validation rows or, if the fit holds none out, of a sample of its training rows."""
        rows = self.fit.validation
        if rows is None:
            stride = math.ceil(len(self.fit.rows) / _MOST_SAMPLED_ROWS)
            rows = self.fit.rows[::stride]
        return self.batches.validation({0: rows})

    def read(self, batch: Batch, *, augment: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Call ``Batches.read`` with this network's scaling."""
        return self.batches.read(batch, self._weights("scaler", "ratings"), augment=augment)

    def training_step(self, pair: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        batch, weight = self._current
        data = (pair[0][None], pair[1][None], weight)
        weights = self._weights("scaler", "alignment")
        self.loss, objective = training_losses(
            self.network, self._training_forward, weights, batch, data, self.batches, self.trainer.current_epoch
        )
        return objective

    def configure_optimizers(self) -> dict[str, Any]:
        optimization = self.setup.optimization
        trainable = [parameter for parameter in self.network.parameters() if parameter.requires_grad]
        epochs = Stopping.of(self.fit, self.setup).last
        group = {"params": trainable, **optimization.group_settings(self.network, epochs)}
        # Lightning cannot clip for a fused optimiser under mixed precision.
        fused = self.setup.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        optimizer = optimization.make_optimizer(self.network, [group], fused)
        scheduler = optimization.make_scheduler(optimizer)
        if scheduler is None:
            return {"optimizer": optimizer}
        schedule = {"scheduler": scheduler, "monitor": optimization.monitor}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def validate(self) -> dict[str, float]:
        """Return the class-balanced ``val_loss`` and the metrics of the validation batches."""
        dtype = next(self.network.parameters()).dtype
        loss: Any = 0.0
        metrics = ValidationMetrics()
        with evaluating(self.network):
            for batch in self.validation_batches():
                x, y, weight = self.read(batch)
                logits, _ = self._forward({}, x.to(dtype))
                loss = loss + (self.network.errors(logits[0], y[0]) * weight[0]).sum()
                metrics.add(logits, y, weight)
        (figures,) = metrics.figures(loss[None])
        return self.trainer.strategy.broadcast(figures)  # ranks must agree on when to stop

    def _forward(self, weights: Weights, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Run the network itself as a ``losses.Forward``. Of ``weights``, it needs only the random keys."""
        network = self.network
        if isinstance(network, Recurrent):
            keys = {"keys": weights["keys"]} if network.training else {}
            return stacked_forward(network, network.as_stack() | keys, x)
        alignment = getattr(network, "alignment", None)
        with KeyedRandom(weights["keys"][0]) if network.training else nullcontext():
            if alignment is None:
                return network.logits(x[0])[None], None
            logits, features = alignment.logits_and_features(network, lambda: network.logits(x[0]))
        return logits[None], features[None]

    def _weights(self, *parts: str) -> dict[str, Tensor]:
        """Return the tensors of those submodules that the network has, named and shaped as in a stack."""
        weights = {}
        for part in parts:
            module = getattr(self.network, part, None)
            if module is None:
                continue
            for name, tensor in module.state_dict(keep_vars=True).items():
                weights[f"{part}.{name}"] = tensor[None]
        return weights


class _ValidationLoader:
    """The batches ``(x, y)`` of a module's own ``validation_step``."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self._batches = list(steps.validation_batches())

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        for batch in self._batches:
            x, y, _ = self._steps.read(batch)
            yield self._steps.for_module(batch, x[0], y[0])


class _Holder(lightning.LightningModule):
    """Makes a LightningModule of a network that has none."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x, standardized=True)


@contextmanager
def _default_methods(module: Any, **methods: Any) -> Iterator[None]:
    """Give a module those of ``methods`` that it lacks, for one fit."""
    missing = {name: method for name, method in methods.items() if not overrides(module, name)}
    vars(module).update(missing)
    try:
        yield
    finally:
        for name in missing:
            del vars(module)[name]
        module.trainer = None  # or the module would keep the data alive
