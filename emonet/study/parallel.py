"""Share a plan among several devices: each takes some folds or, with DDP, a part of every batch."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import torch

from emonet.evaluation.protocols import Fold
from emonet.features.frontend.rows import DiskRows, Rows
from emonet.files import atomic
from emonet.progress import Advance
from emonet.runtime.workers import run_workers
from emonet.study.planning import Plan
from emonet.training.snapshots import Snapshots
from emonet.training.trainer import on_device, uses_ddp

Work = Callable[[Plan, Path | None, Advance], None]  # fits a plan in one process, and logs to a folder


def spread_over_devices(
    work: Work, plan: Plan, devices: Sequence[torch.device], scratch: Path, logs: Path, advance: Advance
) -> None:
    """Do the ``work`` in a process for each device."""
    plan = _for_workers(plan, scratch)
    if uses_ddp(plan.setup.trainer):
        _with_ddp(work, plan, devices, scratch, logs, advance)
        return
    shares = []
    for index, folds in enumerate(_share_out(list(plan.selections), len(devices))):
        setup = replace(plan.setup, trainer=on_device(plan.setup.trainer, devices[index]))
        share = replace(plan, selections={fold: plan.selections[fold] for fold in folds}, setup=setup)
        shares.append(partial(work, share, logs / f"device-{index}"))
    run_workers(shares, lambda done: advance(sum(done)))


def _with_ddp(
    work: Work, plan: Plan, devices: Sequence[torch.device], scratch: Path, logs: Path, advance: Advance
) -> None:
    """Every rank does all the work, on its part of each batch. The first alone writes."""
    # To DDP, the members of a stack that sit out a step are unused parameters.
    ddp = {"strategy": "ddp_find_unused_parameters_true", "use_distributed_sampler": False}
    first = replace(plan.setup, trainer=on_device(plan.setup.trainer, *devices) | ddp)
    interval = cast(Snapshots, first.snapshots).interval
    other = replace(first, snapshots=Snapshots(scratch, interval, writes=False))
    ranks = [partial(work, replace(plan, setup=first), logs)]
    ranks += [partial(work, replace(plan, setup=other), None) for _ in devices[1:]]
    has_nccl = devices[0].type == "cuda" and torch.distributed.is_nccl_available()  # Windows has none
    group = (scratch / f"meeting-{uuid.uuid4().hex}", "nccl" if has_nccl else "gloo")
    run_workers(ranks, lambda done: advance(done[0]), group)


def _for_workers(plan: Plan, scratch: Path) -> Plan:
    """Make a plan light to send: its features go into files, and the recordings stay behind."""
    windows = plan.windows
    inputs = _in_file(plan.setup.x, scratch / "inputs.bin")
    features = inputs if windows.x is plan.setup.x else _in_file(windows.x, scratch / "features.bin")
    feature_sets = {plan.member.name: replace(windows.first, x=features)}
    windows = replace(windows, study=replace(windows.study, trials=[]), features=feature_sets)
    return replace(plan, windows=windows, setup=replace(plan.setup, x=inputs))


def _in_file(x: Rows, path: Path) -> DiskRows:
    """The workers map one file, and so share its pages."""
    if isinstance(x, DiskRows):
        return x
    with atomic(path) as file:
        file.write(x.contiguous().numpy().data)
    return DiskRows(path, x.shape)


def _share_out(folds: Sequence[Fold], n_shares: int) -> list[list[Fold]]:
    """Divide folds into at most ``n_shares`` lists. Those that share their pretraining stay together."""
    families: dict[str | None, list[Fold]] = {}
    for fold in folds:
        families.setdefault(fold.stem if fold.pretrain is None else fold.subject, []).append(fold)
    shares: list[list[Fold]] = [[] for _ in range(min(n_shares, len(families)))]
    for index, family in enumerate(families.values()):
        shares[index % n_shares] += family
    return shares
