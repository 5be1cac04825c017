"""Carry out the plans of a run, and save a decoder for each fold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from emonet.features.frontend.extraction import StudyWindows
from emonet.features.frontend.rows import DiskRows
from emonet.files import file_name
from emonet.notes import note
from emonet.progress import Advance, Progress
from emonet.runtime.devices import describe, free_memory, memory_advice, requested_devices
from emonet.study.checkpoints import Checkpoints
from emonet.study.decoders import ensemble_decoder, member_decoder
from emonet.study.experiment import Experiment
from emonet.study.fold_inputs import groups_with_inputs, restore_rows
from emonet.study.parallel import spread_over_devices
from emonet.study.planning import Plan
from emonet.training.logs import flush, opened
from emonet.training.selection import count_fits, select
from emonet.training.snapshots import Snapshots
from emonet.training.trainer import uses_ddp


def fit_decoders(
    experiment: Experiment,
    windows: StudyWindows,
    plans: Sequence[Plan],
    checkpoints: Checkpoints,
    scratch: Path,
    logs: Path,
    progress: Progress,
) -> None:
    """Make the decoders that ``checkpoints`` does not yet hold.

    ``scratch`` keeps whatever lets an interrupted run resume, and ``logs`` is the folder of Lightning's logger.
    """
    if not experiment.is_ensemble:
        _fit_member(experiment, plans[0], checkpoints, scratch, logs, progress)
        return
    # Each member is fitted as if it ran alone.
    members = []
    for plan in plans:
        name = file_name(plan.member.name)
        folder = scratch / f"member-{name}"
        member = Checkpoints(folder / "checkpoints" if plan.saveable else None, experiment.device, experiment.code)
        _fit_member(experiment, plan, member, folder, logs / name, progress)
        members.append(member)
    for fold in plans[0].selections:
        if fold not in checkpoints:
            decoders = [member.load(fold).cpu() for member in members]
            checkpoints.save(fold, ensemble_decoder(decoders, windows, fold))


def _fit_member(
    experiment: Experiment, plan: Plan, checkpoints: Checkpoints, scratch: Path, logs: Path, progress: Progress
) -> None:
    plan = _remaining(experiment, plan, checkpoints, Snapshots(scratch, experiment.snapshot_seconds))
    if not plan.selections:
        return
    devices = requested_devices(experiment.trainer)
    n_fits = count_fits([selection for of_fold in plan.selections.values() for selection in of_fold])
    advance = progress(f"On {describe(devices)}: Training {plan.member.name}".strip(), n_fits)
    work = partial(_fit_in_this_process, _Output(checkpoints, experiment.smooth, experiment.make_logger))
    if len(devices) > 1:
        spread_over_devices(work, plan, devices, scratch, logs, advance)
    else:
        setup = replace(plan.setup, trainer={**experiment.trainer, "strategy": "auto"})
        work(replace(plan, setup=setup), logs, advance)


def _remaining(experiment: Experiment, plan: Plan, checkpoints: Checkpoints, snapshots: Snapshots) -> Plan:
    """Leave out the folds that an earlier attempt has finished, and go on with the memory that it planned with."""
    missing = [fold.stem for fold in plan.selections if fold not in checkpoints]
    attempt = snapshots.load("plan")
    if attempt:
        note(f"Resuming, with {len(plan.selections) - len(missing)} of {len(plan.selections)} checkpoints finished.")
    if not missing:
        return replace(plan, selections={})

    devices = requested_devices(experiment.trainer)
    layout = repr((devices, uses_ddp(experiment.trainer)))
    if not attempt or attempt["layout"] != layout or "folds" not in attempt:
        n_sharing = devices.count(devices[0]) * experiment.jobs_on_device
        attempt = {"layout": layout, "memory": min(map(free_memory, devices)) // n_sharing, "folds": missing}
        snapshots.save("plan", attempt)
    if plan.together:
        # Stacks must form as they did before, for their snapshots to fit. Finished ones come back from theirs.
        missing = missing + attempt["folds"]
    selections = {fold: of_fold for fold, of_fold in plan.selections.items() if fold.stem in missing}
    return replace(
        plan, selections=selections, setup=replace(plan.setup, memory=attempt["memory"], snapshots=snapshots)
    )


@dataclass(frozen=True)
class _Output:
    """Where a process puts its decoders and its logs."""

    checkpoints: Checkpoints
    smooth: float
    make_logger: Callable[[Path], Any] | None


@memory_advice()
def _fit_in_this_process(output: _Output, plan: Plan, logs: Path | None, advance: Advance) -> None:
    """Fit a plan's folds. Without ``logs``, as on the further ranks of DDP, nothing is written."""
    x = plan.setup.x.opened() if isinstance(plan.setup.x, DiskRows) else plan.setup.x
    with opened(output.make_logger if logs else None, logs or Path()) as shared_logs:
        setup = replace(plan.setup, x=x, logs=shared_logs, advance=advance)
        for folds, group_setup in groups_with_inputs(plan, setup):
            fold_of = {selection: fold for fold in folds for selection in plan.selections[fold]}
            fitted = set()
            for selection in select(list(fold_of), group_setup, plan.together):
                restore_rows(selection, len(x))
                fitted.add(selection)
                fold = fold_of[selection]
                if not fitted.issuperset(plan.selections[fold]):
                    continue
                if logs and fold not in output.checkpoints:
                    if not plan.together:  # a stack's snapshot has done so
                        flush(shared_logs.logger)
                    output.checkpoints.save(fold, member_decoder(plan, fold, output.smooth))
                for finished in plan.selections[fold]:
                    del finished.model  # some models hold their training data
