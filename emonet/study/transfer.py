"""Score a checkpoint on another study."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from emonet.analysis.importance import importance_charts
from emonet.data.channels.matching import channel_names
from emonet.data.study import Study, match_values
from emonet.data.trial import Dataset
from emonet.errors import InputError, check_choice, listing
from emonet.evaluation.design import Design
from emonet.evaluation.protocols import Fold
from emonet.features.frontend.adaptation import ADAPTATIONS, Centres
from emonet.features.frontend.extraction import StudyWindows, extract_windows, trial_marks
from emonet.features.stored import SuppliedFeatures
from emonet.inference.decoder import Decoder
from emonet.notes import note
from emonet.progress import Progress
from emonet.report.reports import report_run
from emonet.study.folder import RunFolder
from emonet.study.provenance import code_hashes, describe_windows, inputs_hash
from emonet.study.scoring import score_folds


def channel_settings(
    decoder: Decoder, dataset: Dataset, rename: Mapping[Any, Any] | None, subjects: Any = None
) -> dict[str, Any]:
    """Give the ``picks`` and ``rename`` that find a decoder's channels in a data set."""
    names = [trial.subject for trial in dataset.trials]
    asked = (
        names if subjects is None else match_values("data.subjects", subjects, [*names, *dataset.missing], dataset.name)
    )
    recordings = list(dict.fromkeys(trial.recording for trial in dataset.trials if trial.subject in set(asked)))
    present = {name for recording in recordings for name in recording.channels}
    rename = {old: new for old, new in decoder.frontend.rename.items() if old in present} | dict(rename or {})
    everywhere = [set(channel_names(each, {str(old): str(new) for old, new in rename.items()})) for each in recordings]
    shared = [name for name in decoder.channels if all(name in own for own in everywhere)]
    if missing := [name for name in decoder.channels if name not in shared]:
        retrain = f"Train with those that both have: 'data.picks=[{','.join(shared)}]'. " * bool(shared)
        raise InputError(
            f"{dataset.name} lacks {len(missing)} of the checkpoint's {len(decoder.channels)} channels: "
            f"{listing(missing, 80)}. {retrain}If they go by other names, use data.rename."
        )
    return {"picks": decoder.channels, "rename": rename}


def in_terms_of(decoder: Decoder, study: Study, class_map: Mapping[Any, Any] | None) -> Study:
    """Give a study's classes or ratings the decoder's names."""
    if decoder.targets:
        if len(study.targets) != len(decoder.targets):
            raise InputError(f"The checkpoint gives {listing(decoder.targets)}. List as many ratings in data.target.")
        if set(study.targets) != set(decoder.targets):
            note(f"{listing(study.targets)} stand for the checkpoint's {listing(decoder.targets)}, in that order.")
        return study
    if not isinstance(class_map or {}, Mapping):
        raise InputError(
            "class_map gives each class of the study the checkpoint's name, as in 'class_map={happy:positive}'."
        )
    given = {
        match_values("class_map", old, study.classes, study.name)[0]: str(new) for old, new in (class_map or {}).items()
    }
    known = {name.casefold(): name for name in decoder.classes} | {name: name for name in decoder.classes}
    names = {old: known.get(new := given.get(old, old)) or known.get(new.casefold()) for old in study.classes}
    if unknown := [given.get(old, old) for old, new in names.items() if new is None]:
        raise InputError(
            f"The checkpoint knows {listing(decoder.classes)}, but not {listing(unknown)}. Map such classes, as in "
            f"'class_map={{{unknown[0]}:{decoder.classes[0]}}}', or leave them out with data.classes."
        )
    if len(set(names.values())) < 2:
        raise InputError("After class_map only one class is left. A score needs two or more.")
    table = study.table.assign(label=study.table["label"].map(names))
    return replace(study, table=table, classes=[name for name in decoder.classes if name in names.values()])


def decoder_windows(
    decoder: Decoder, study: Study, adapt: str, cache: Path | None, progress: Progress
) -> tuple[StudyWindows, str]:
    """Give a study as a decoder sees it, and the adaptation used. "auto" is the one that it was trained with."""
    check_choice("adapt", adapt, ("auto", *ADAPTATIONS))
    if decoder.centre is None and adapt not in ("auto", "none"):
        raise InputError(f"The checkpoint was trained without adaptation, so it cannot take adapt={adapt}.")
    if adapt == "auto":
        adapt = (
            "none"
            if decoder.centre is None
            else "baseline"
            if str(decoder.centred_on).endswith("training baseline")
            else "subject"
        )
    frontend, supplied = replace(decoder.frontend, rename=study.rename), study.trials[0].supplied
    wanted = frontend.features.name if isinstance(frontend.features, SuppliedFeatures) else None
    if wanted != (supplied and supplied.name):
        raise InputError(f"The checkpoint takes {wanted or 'signals'}. Set data.features={wanted or 'null'}.")
    windows = extract_windows(
        study, frontend, ("trial",), adapt=adapt, device=decoder.device, cache=cache, progress=progress
    )
    if decoder.centre is not None and adapt == "none":
        note(f"The checkpoint stays centred on {decoder.centred_on}.")
        centres = Centres("subject", frontend.features, windows.table)
        x = centres.remove(windows.x, dict.fromkeys(study.table["subject"], decoder.centre.cpu()))
        windows = replace(windows, x=x, centres=centres)
    table = windows.table
    if set(study.targets) != set(decoder.targets) and study.targets:
        table = table.assign(**{new: table[old] for old, new in zip(study.targets, decoder.targets, strict=True)})
    return replace(windows, table=table, study=replace(study, classes=decoder.classes, targets=decoder.targets)), adapt


def whole(windows: StudyWindows) -> Fold:
    rows = windows.table.index.to_numpy()
    return Fold("test", rows[:0], rows, ("trial",))


def seen_before(decoder: Decoder, windows: StudyWindows) -> bool:
    """Say whether a decoder was trained on any of a study's samples, as far as its checkpoint can tell."""
    if not decoder.trained_on:
        note(
            "This checkpoint does not record its training data, so it cannot tell whether the study holds any. "
            "If it does, the scores are inflated."
        )
        return False
    known, trials = set(decoder.trained_on), windows.study.trials
    if seen := [trial for trial in trials if not known.isdisjoint(trial_marks(windows.frontend, trial))]:
        note(
            f"The checkpoint was trained on {len(seen)} of these {len(trials)} trials, in "
            f"{listing(dict.fromkeys(trial.recording.name for trial in seen), 5)}. The scores are inflated. "
            "Leave them out, with data.subjects."
        )
    return bool(seen)


def score_checkpoint(
    path: Path, decoder: Decoder, windows: StudyWindows, adapt: str, folder: RunFolder, notes: list[str]
) -> dict[str, Any]:
    """Write a run's folder without checkpoints, and give the content of its results.json."""
    folds, seed = [whole(windows)], folder.config["seed"]
    uses = {"What the model uses": importance_charts(lambda fold: decoder, windows, folds, seed)}
    report = partial(
        report_run,
        folder.path,
        config=folder.config,
        windows=windows,
        folds=folds,
        decoder_of=lambda fold: decoder,
        extra=uses,
    )
    code = [decoder.frontend.features.origin()[0], *(blueprint.cls for blueprint in decoder.blueprints)]
    inputs = inputs_hash(windows, folds, set(), hashlib.sha256(path.read_bytes()).hexdigest())
    with folder.claim(inputs, code_hashes(code)) as results:
        if results:
            note(f"{folder.path} holds these scores already.")
            report(results)
            return results
        facts = {"model": decoder.name, "protocol": "transfer", "adapt": adapt, "smooth": decoder.smooth}
        facts |= {"leaky": seen_before(decoder, windows), "validation_score": None, "fits": []}
        design = Design(windows.study, windows.table, folds, decoder.fits[0].get("training_mean"))
        predictions, scores = score_folds(lambda fold: decoder, windows, design, seed)
        results = (
            facts
            | scores
            | {"resources": {"device": str(decoder.device)}}
            | describe_windows(windows, folds, notes, seed)
        )
        folder.finish({"predictions": predictions}, results, partial(report, results))
        return results
