"""Fit a run's folds: on one device, spread over several, or with DDP."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from emonet.evaluation.protocols import Fold
from emonet.features.frontend.extraction import StudyWindows
from emonet.features.frontend.rows import DiskRows
from emonet.files import atomic
from emonet.notes import note
from emonet.progress import Advance, Progress
from emonet.runtime.devices import describe, free_memory, memory_advice, requested_devices
from emonet.runtime.workers import run_workers
from emonet.study.decoders import Decoders
from emonet.study.experiment import Experiment
from emonet.study.planning import Plan, plan_fits
from emonet.training.logs import flush, opened
from emonet.training.selection import Selection, count_fits, fit_tasks
from emonet.training.setup import Setup
from emonet.training.snapshots import Snapshots
from emonet.training.trainer import on_device, uses_ddp

Tasks = Mapping[Fold, list[Selection]]


class Fits:
    """The planned fits of one model. They have been checked, and nothing is trained until ``fit``."""

    def __init__(
        self, experiment: Experiment, windows: StudyWindows, folds: Sequence[Fold], progress: Progress
    ) -> None:
        self._experiment, self.plan = experiment, plan_fits(experiment, windows, folds, progress)
        self.needs, self.saveable = self.plan.needs, self.plan.saveable

    def fit(self, decoders: Decoders, scratch: Path, logs: Path, progress: Progress) -> None:
        _fit_folds(self.plan, decoders, self._experiment, scratch, logs, progress)


def _fit_folds(
    plan: Plan, decoders: Decoders, experiment: Experiment, scratch: Path, logs: Path, progress: Progress
) -> None:
    """Make the decoders that an earlier attempt has not."""
    tasks, setup, together = plan.tasks, plan.setup, plan.together
    snapshots = Snapshots(scratch, experiment.snapshot_seconds)
    missing, devices = [fold.stem for fold in tasks if fold not in decoders], requested_devices(setup.trainer)
    layout, begun = repr((devices, uses_ddp(setup.trainer))), snapshots.load("plan")
    if begun:
        note(f"Resuming, with {len(tasks) - len(missing)} of {len(tasks)} checkpoints finished.")
    if not missing:
        return
    if not begun or begun["layout"] != layout or "folds" not in begun:
        memory = min(map(free_memory, devices)) // (devices.count(devices[0]) * experiment.sharers)
        snapshots.save("plan", begun := {"layout": layout, "memory": memory, "folds": missing})
    # Stacks must form as they did before, for their snapshots to fit. Finished ones come back from theirs.
    tasks = {fold: own for fold, own in tasks.items() if fold.stem in missing + begun["folds"] * together}
    setup = replace(setup, memory=begun["memory"], snapshots=snapshots)
    advance = progress(
        f"On {describe(devices)}: Training", count_fits([task for own in tasks.values() for task in own])
    )
    work = partial(_fit_here, decoders, together, experiment.make_logger)
    if len(devices) == 1:
        work(tasks, replace(setup, trainer={**setup.trainer, "strategy": "auto"}), logs, advance)
        return

    if isinstance(setup.x, torch.Tensor):  # the workers map one file, and share its pages
        with atomic(shared := snapshots.folder / "features.bin") as file:
            file.write(setup.x.contiguous().numpy().data)
        setup = replace(setup, x=DiskRows(shared, setup.x.shape))
    if uses_ddp(setup.trainer):
        # Every rank does all the work, on its part of each batch. The first alone writes. StackedWeights that sit out a
        # step are unused parameters to DDP.
        ddp = {"strategy": "ddp_find_unused_parameters_true", "use_distributed_sampler": False}
        leader = replace(setup, trainer=on_device(setup.trainer, *devices) | ddp)
        other = replace(leader, snapshots=Snapshots(snapshots.folder, snapshots.interval, writes=False))
        ranks = [partial(work, tasks, leader, logs), *[partial(work, tasks, other, None)] * (len(devices) - 1)]
        nccl = devices[0].type == "cuda" and torch.distributed.is_nccl_available()  # Windows has none
        group = snapshots.folder / f"meeting-{uuid.uuid4().hex}", "nccl" if nccl else "gloo"
        run_workers(ranks, lambda done: advance(done[0]), group)
    else:
        shares = [
            partial(work, own, replace(setup, trainer=on_device(setup.trainer, device)), logs / f"device-{index}")
            for index, (own, device) in enumerate(zip(_dealt(tasks, len(devices)), devices, strict=False))
        ]
        run_workers(shares, lambda done: advance(sum(done)))


@memory_advice()
def _fit_here(
    decoders: Decoders,
    together: bool,
    make_logger: Callable[[Path], Any] | None,
    tasks: Tasks,
    setup: Setup,
    logs: Path | None,
    advance: Advance,
) -> None:
    """The work of one process. Without ``logs``, it writes nothing."""
    x = setup.x.opened() if isinstance(setup.x, DiskRows) else setup.x
    folds, fitted = {task: fold for fold, own in tasks.items() for task in own}, set()
    with opened(make_logger if logs else None, logs or Path()) as shared:
        for task in fit_tasks(list(folds), replace(setup, x=x, logs=shared, advance=advance), together):
            fitted.add(task)
            if fitted.issuperset(own := tasks[folds[task]]):
                if logs and folds[task] not in decoders:
                    if not together:  # a stack's snapshot has done so
                        flush(shared.logger)
                    decoders.add(folds[task], own)
                for each in own:
                    del each.model  # some models hold their training data


def _dealt(tasks: Tasks, count: int) -> Sequence[Tasks]:
    """Deal folds into at most ``count`` parts. Those that share their pretraining stay together."""
    family = {fold: fold.stem if fold.pretrain is None else fold.subject for fold in tasks}
    names = list(dict.fromkeys(family.values()))
    return [{f: tasks[f] for f in tasks if family[f] in names[part::count]} for part in range(min(count, len(names)))]
