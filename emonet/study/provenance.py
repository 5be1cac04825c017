"""What every results.json says of how it came about: the models, the data, the notes and the versions."""

import hashlib
import platform
import uuid
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

import emonet
from emonet.data.fingerprint import fingerprint
from emonet.data.study import Study
from emonet.evaluation.protocols import Fold
from emonet.features.frontend.extraction import StudyWindows
from emonet.inference.checkpoint import layers_of
from emonet.inference.decoder import Decoder
from emonet.migrations import FORMAT_VERSION
from emonet.own_code import code_hash, file_hashes, is_ours, name_of
from emonet.study.experiment import Experiment
from emonet.study.folder import FILE_PREFIX
from emonet.study.planning import Plan

_LIBRARIES = ("torch", "lightning", "mne", "numpy", "scipy", "scikit-learn")


def describe_decoder(decoder: Decoder) -> dict[str, Any]:
    """Name a decoder's model, and all that it draws on besides the present window."""
    return {
        "model": decoder.name,
        "adapt": decoder.adapt,
        "smooth": decoder.smooth,
        "past": {
            "context": max(branch.context for branch in decoder.branches),
            "recurrent": any(branch.model.recurrent for branch in decoder.branches),
        },
    }


def describe_decoders(decoder_of: Callable[[Fold], Decoder], folds: Sequence[Fold]) -> dict[str, Any]:
    """Describe the decoders of a run, and how the model of each fold and band was chosen."""
    fits: list[dict[str, Any]] = []
    for fold in folds:
        decoder = decoder_of(fold)
        bands: Sequence[str | None] = decoder.parts if decoder.per_band else [None]
        for band, fit in zip(bands, decoder.fits, strict=True):
            place = {"fold": None if fold.is_final else fold.name, "subject": fold.subject, "band": band}
            fits.append(place | {key: value for key, value in fit.items() if key != "curves"})
    scores = [fit["validation_score"] for fit in fits if fit["fold"] and fit["validation_score"] is not None]
    return describe_decoder(decoder) | {"validation_score": fmean(scores) if scores else None, "fits": fits}


def describe_run(experiment: Experiment, leak: str | None) -> dict[str, Any]:
    """Describe how a run was carried out. ``leak`` is what ``find_leak`` gave."""
    alignments = {member.name: member.optimization.align for member in experiment.members}
    if len(set(alignments.values())) == 1:
        align = experiment.members[0].optimization.align
    else:
        align = ", ".join(f"{name}: {kind}" for name, kind in alignments.items())
    return {
        "protocol": experiment.protocol.name,
        "align": align,
        "leaky": leak is not None,
        "leak": leak,
        "resources": {"device": str(experiment.device), "threads": torch.get_num_threads()},
    }


def describe_plans(plans: Sequence[Plan]) -> dict[str, Any]:
    """Record what a user's models got: each constructor's facts about the data, and any unlabelled test windows."""
    supplied = {}
    for plan in plans:
        spec = plan.member.model
        if not is_ours(spec.cls):
            # Positions may be NaN, which JSON lacks, so the channels are given by name.
            values = {name: spec.settings[name] for name in spec.supplied}
            if "chs_info" in values:
                values["chs_info"] = plan.windows.study.channels
            supplied[plan.member.name or spec.name] = values
    return {"supplied": supplied, "unlabelled": any(plan.adapts_to_test for plan in plans)}


def describe_windows(windows: StudyWindows, folds: Sequence[Fold], notes: list[str], seed: int) -> dict[str, Any]:
    study = windows.study
    table = windows.table
    counts = {"subjects": table["subject"].nunique(), "trials": table["trial"].nunique(), "windows": len(table)}
    return {
        "task": "regression" if study.targets else "classification",
        "classes": study.classes,
        "targets": study.targets,
        "fingerprint": windows.fingerprint,
        "splits": splits_hash(windows, folds),
        **provenance(study, notes, seed, **counts, sfreq=windows.frontend.sfreq),
    }


def provenance(study: Study, notes: list[str], seed: int, **facts: Any) -> dict[str, Any]:
    """Describe the data and the software. ``facts`` join the description of the data."""
    data: dict[str, Any] = {
        "name": study.name,
        "simulated": study.simulated,
        "channels": study.channels,
        "subjects": study.table["subject"].nunique(),
        "trials": len(study.trials),
    }
    if study.probes or study.dropped:
        data |= {"probes": study.probes, "dropped": study.dropped}
    versions = {"emonet": emonet.__version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    versions["torch"] = str(torch.__version__)  # only this names the build
    return {"format_version": FORMAT_VERSION, "data": data | facts, "notes": notes, "seed": seed, "versions": versions}


def splits_hash(windows: StudyWindows, folds: Sequence[Fold]) -> str:
    trials = windows.table["trial"].to_numpy()
    sides = []
    for fold in folds:
        parts = [rows for rows in (fold.train, fold.test, fold.pretrain) if rows is not None]
        sides.append([sorted(set(trials[rows])) for rows in parts])
    return hashlib.sha256(repr(sides).encode()).hexdigest()


def inputs_hash(windows: StudyWindows, folds: Sequence[Fold], needs: set[str], checkpoint: Path | None) -> str:
    """Hash everything outside the config that decides a run.

    ``needs`` are the columns that its models read, and ``checkpoint`` is the one that it starts from or scores.
    """
    study = windows.study
    start = hashlib.sha256(checkpoint.read_bytes()).hexdigest() if checkpoint else ""
    parts = [windows.fingerprint, windows.baseline_digests, splits_hash(windows, folds), *study.channels, start]
    return fingerprint(study.table[sorted(needs & set(study.table))], parts)


def code_hashes(code: Iterable[Any]) -> dict[str, str]:
    """Hash the user's code by name. Code that has no file, as in a notebook, never counts as unchanged."""
    hashes = {}
    for thing in code:
        is_instance = isinstance(thing, torch.nn.Module)
        if is_ours(thing) and not is_instance:
            continue
        digest = code_hash(thing)
        if digest is None:
            digest = uuid.uuid4().hex
        hashes[name_of(thing)] = digest + _weights_hash(thing) if is_instance else digest
    return hashes


def named_file_hashes(plans: Sequence[Plan]) -> dict[str, str]:
    """Hash the files that a user's models and features are built from, under names such as "file of model.weights"."""
    hashes = {}
    for plan in plans:
        spec = plan.member.model
        sources = {"model": (spec.cls, spec.own_settings), "features": plan.windows.frontend.features.origin()}
        for group, (source, settings) in sources.items():
            for name, digest in file_hashes(source, settings).items():
                hashes[f"{FILE_PREFIX}{group}.{name} {plan.member.name}".strip()] = digest
    return hashes


def _weights_hash(module: torch.nn.Module) -> str:
    """Hash what a model that is given as an instance starts from: its layers and its weights."""
    digest = hashlib.sha256(layers_of(module).encode())
    for tensor in module.state_dict().values():
        if isinstance(tensor, torch.Tensor) and not torch.nn.parameter.is_lazy(tensor):
            digest.update(tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
