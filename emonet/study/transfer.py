"""Score a checkpoint on another study."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from emonet.data.channels.matching import channel_names, most_rebuilt
from emonet.data.study import Study, match_values
from emonet.data.trial import Dataset
from emonet.errors import InputError, check_choice, listing
from emonet.evaluation.design import Design
from emonet.evaluation.protocols import Fold
from emonet.features.adaptation import ADAPTATIONS, Adaptation
from emonet.features.frontend.centres import Centres
from emonet.features.frontend.extraction import FeatureSet, StudyWindows, extract_windows
from emonet.features.stored import SuppliedFeatures
from emonet.inference.decoder import Decoder
from emonet.notes import note
from emonet.progress import Progress
from emonet.report.reports import report_run
from emonet.study.folder import RunFolder
from emonet.study.leaks import find_leak
from emonet.study.provenance import code_hashes, describe_decoder, describe_windows, inputs_hash
from emonet.study.scoring import score_folds


def channel_settings(
    decoder: Decoder, dataset: Dataset, rename: Mapping[Any, Any] | None, subjects: Any = None
) -> dict[str, Any]:
    """Give the ``picks`` and ``rename`` that find a decoder's channels in a data set."""
    chosen = [trial.subject for trial in dataset.trials]
    if subjects is not None:
        chosen = match_values("data.subjects", subjects, [*chosen, *dataset.missing], dataset.name)
    recordings = list(dict.fromkeys(trial.recording for trial in dataset.trials if trial.subject in set(chosen)))
    present = {name for recording in recordings for name in recording.channels}
    rename = {old: new for old, new in decoder.frontend.rename.items() if old in present} | dict(rename or {})
    as_text = {str(old): str(new) for old, new in rename.items()}
    of_recordings = [set(channel_names(recording, as_text)) for recording in recordings]
    shared = [name for name in decoder.channels if all(name in names for names in of_recordings)]
    missing = [name for name in decoder.channels if name not in shared]
    rebuildable = decoder.frontend.rebuildable
    can_rebuild = set(missing) <= set(rebuildable) and all(
        len(set(rebuildable) - names) <= most_rebuilt(len(rebuildable)) for names in of_recordings
    )
    if not can_rebuild:
        remedy = "If they go by other names, use data.rename."
        if shared:
            remedy = f"Train with those that both have: 'data.picks=[{','.join(shared)}]'. {remedy}"
        raise InputError(
            f"{dataset.name} lacks {len(missing)} of the checkpoint's {len(decoder.channels)} channels: "
            f"{listing(missing, 80)}. {remedy}"
        )
    recorded = [name for name in decoder.channels if any(name in names for names in of_recordings)]
    return {"picks": recorded, "rename": rename}


def in_terms_of(decoder: Decoder, study: Study, class_map: Mapping[Any, Any] | None) -> Study:
    """Give a study's classes the decoder's names, or check that its ratings can stand for the decoder's."""
    if decoder.targets:
        if len(study.targets) != len(decoder.targets):
            raise InputError(f"The checkpoint gives {listing(decoder.targets)}. List as many ratings in data.target.")
        if set(study.targets) != set(decoder.targets):
            note(f"{listing(study.targets)} stand for the checkpoint's {listing(decoder.targets)}, in that order.")
        return study
    if class_map and not isinstance(class_map, Mapping):
        raise InputError(
            "class_map gives each class of the study the checkpoint's name, as in 'class_map={happy:positive}'."
        )
    wanted = {name: name for name in study.classes}
    for old, new in (class_map or {}).items():
        wanted[match_values("class_map", old, study.classes, study.name)[0]] = str(new)
    known = {name.casefold(): name for name in decoder.classes} | {name: name for name in decoder.classes}
    names = {old: known.get(new) or known.get(new.casefold()) for old, new in wanted.items()}
    unknown = [wanted[old] for old, new in names.items() if new is None]
    if unknown:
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
    adapt = _adaptation(decoder, adapt)
    features = decoder.frontend.features
    wanted = features.name if isinstance(features, SuppliedFeatures) else None
    supplied = study.trials[0].supplied
    if wanted != (supplied.name if supplied else None):
        raise InputError(f"The checkpoint takes {wanted or 'signals'}. Set data.features={wanted or 'null'}.")
    study = replace(study, channels=decoder.channels)
    frontends = {branch.member: replace(branch.frontend, rename=study.rename) for branch in decoder.leaders}
    windows = extract_windows(
        study, frontends, ("trial",), adapt=adapt, device=decoder.device, cache=cache, progress=progress
    )
    if adapt == "none" and decoder.adapt != "none":
        note(f"The checkpoint stays centred on {decoder.centred_on}.")
        windows = _with_own_adaptation(decoder, windows)
    table = windows.table
    if set(study.targets) != set(decoder.targets) and study.targets:
        table = table.assign(**{new: table[old] for old, new in zip(study.targets, decoder.targets, strict=True)})
    return replace(windows, table=table, study=replace(study, classes=decoder.classes, targets=decoder.targets)), adapt


def _adaptation(decoder: Decoder, adapt: str) -> str:
    check_choice("adapt", adapt, ("auto", *ADAPTATIONS))
    if adapt == "auto":
        return decoder.adapt
    if decoder.adapt == "none" and adapt != "none":
        raise InputError(f"The checkpoint was trained without adaptation, so it cannot take adapt={adapt}.")
    allowed = ["running"] if decoder.adapt == "running" else [*decoder.equivalent_adaptations, "none"]
    if adapt not in allowed or (adapt == "running") != (decoder.adapt == "running"):
        raise InputError(f"The checkpoint was trained with adapt={decoder.adapt}, not {adapt}. Leave adapt out.")
    return adapt


def _with_own_adaptation(decoder: Decoder, windows: StudyWindows) -> StudyWindows:
    """Take the checkpoint's own statistics from every subject's features."""
    adapted: dict[int, FeatureSet] = {}  # members with equal features share one set, which is adapted in place
    features = {}
    for branch in decoder.leaders:
        plain = windows.features[branch.member]
        if id(plain) not in adapted and branch.adaptation:
            on_cpu = Adaptation(**{name: value.cpu() for name, value in branch.adaptation.state_dict().items()})
            centres = Centres("subject", plain.frontend.features, windows.table)
            x = centres.remove(plain.x, dict.fromkeys(windows.table["subject"], on_cpu))
            adapted[id(plain)] = FeatureSet(plain.frontend, x, centres)
        features[branch.member] = adapted[id(plain)]
    return replace(windows, features=features)


def whole(windows: StudyWindows) -> Fold:
    """Give the fold that trains on nothing, and tests every window."""
    rows = windows.table.index.to_numpy()
    return Fold("test", rows[:0], rows, ("trial",))


def score_checkpoint(
    path: Path, decoder: Decoder, windows: StudyWindows, adapt: str, folder: RunFolder, notes: list[str]
) -> dict[str, Any]:
    """Write a run's folder without checkpoints, and give the content of its results.json."""

    def decoder_of(fold: Fold) -> Decoder:
        return decoder

    folds = [whole(windows)]
    seed = folder.config["seed"]
    code = [branch.frontend.features.origin()[0] for branch in decoder.leaders]
    code += [branch.spec.cls for branch in decoder.branches]
    if decoder.frontend.preprocess.cleaning:
        code.append(decoder.frontend.preprocess.cleaning.function)
    with folder.claim(inputs_hash(windows, folds, set(), path), code_hashes(code)) as finished:
        if finished:
            note(f"{folder.path} holds these scores already.")
            predictions = folder.read_predictions(finished)
            report_run(folder.path, finished, predictions, folder.config, windows, folds, decoder_of)
            return finished
        leak = find_leak(windows, folds, [decoder.trained_on])
        design = Design(windows.study, windows.table, folds, decoder.fits[0].get("training_mean"))
        predictions, scores = score_folds(decoder_of, windows, design, seed)
        results: dict[str, Any] = describe_decoder(decoder) | {
            "protocol": "transfer",
            "adapt": adapt,
            "leaky": leak is not None,
            "leak": leak,
            "validation_score": None,
            "fits": [],
            "new_stimuli": None,
            "resources": {"device": str(decoder.device)},
        }
        results |= scores | describe_windows(windows, folds, notes, seed) | folder.identity
        folder.write_table("predictions", predictions)
        report_run(folder.path, results, predictions, folder.config, windows, folds, decoder_of)
        return folder.finish(results)
