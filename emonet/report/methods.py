"""The methods paragraph of a report, to adapt for a paper. Every number in it comes from the run."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from emonet.evaluation.protocols import Fold
from emonet.features.frontend.pipeline import Frontend
from emonet.features.stored import SuppliedFeatures
from emonet.inference.branch import Branch
from emonet.inference.decoder import Decoder
from emonet.own_code import is_ours, name_of
from emonet.report import papers
from emonet.report.phrases import counted, joined
from emonet.report.verdict import new_stimulus_scores

_ADAPTED = {
    "subject": "Features were centred on the mean of each subject's unlabelled windows, test windows included.",
    "standardize": "Features were standardised within each subject, on unlabelled windows, test windows included.",
    "running": "Features were standardised on each subject's unlabelled past, starting from the training statistics.",
    "baseline": "Features were taken relative to each trial's baseline.",
}
_PLURALS = {"subject": "subjects", "session": "sessions", "stimulus": "stimuli", "trial": "trials", "window": "windows"}
_LIBRARIES = {"torch": "PyTorch", "lightning": "Lightning", "mne": "MNE-Python", "scikit-learn": "scikit-learn"}


def methods_paragraph(
    results: Mapping[str, Any], config: Mapping[str, Any], folds: Sequence[Fold], decoder: Decoder
) -> str:
    """Describe a run. ``decoder`` is any of its folds', and shows what was done where the config leaves it open."""
    sentences = [
        _data(results, config),
        *_preprocessing(decoder.frontend),
        _windows(results, decoder.frontend),
        *_models(results, config, decoder),
        *_protocol(results, folds),
        *_selection(results),
        *_statistics(results),
        _software(results),
    ]
    return " ".join(sentences)


def _data(results: Mapping[str, Any], config: Mapping[str, Any]) -> str:
    data = results["data"]
    reader = str(config["data"].get("_target_")) if isinstance(config["data"], Mapping) else ""
    source = ""
    if data["simulated"]:
        source = " in simulated data"
    elif reader.startswith("emonet.") and reader.rpartition(".")[2] in papers.DATA_SETS:
        source = f" in {papers.DATA_SETS[reader.rpartition('.')[2]]}"
    if results["targets"]:
        task = f"We predicted ratings of {joined(results['targets'])}"
    else:
        task = f"We decoded {len(results['classes'])} classes ({joined(results['classes'])})"
    subjects = counted(data["subjects"], "subject")
    return (
        f"{task} from {data['trials']} trials of {subjects}{source}, with {counted(len(data['channels']), 'channel')}."
    )


def _preprocessing(frontend: Frontend) -> Iterator[str]:
    if isinstance(frontend.features, SuppliedFeatures):
        return
    settings = frontend.preprocess
    steps = [f"analysed at {frontend.sfreq:g} Hz"]
    nyquist = frontend.sfreq / 2
    if settings.l_freq:
        steps.append(f"high-pass filtered at {settings.l_freq:g} Hz")
    if settings.h_freq and settings.h_freq < nyquist:
        steps.append(f"low-pass filtered at {settings.h_freq:g} Hz")
    notches = [f"{frequency:g}" for frequency in settings.notch if frequency < nyquist]
    if notches:
        steps.append(f"notch filtered at {joined(notches)} Hz")
    if settings.causal:
        steps[-1] += " (all filters were causal)"
    if settings.reference == "average":
        steps.append("re-referenced to their average")
    elif isinstance(settings.reference, Mapping):
        steps.append("re-referenced to the average of each probe")
    elif settings.reference:
        steps.append(f"re-referenced to {joined(settings.reference)}")
    yield f"Signals were {joined(steps)}."
    if settings.cleaning:
        yield f"Before that, each recording was cleaned by {settings.cleaning.name}."
    if frontend.rebuildable:
        yield "Bad or absent scalp channels were found in each window, and rebuilt by spherical splines."
    if frontend.avoids_artefacts:
        yield "Windows with gaps were left out. Those with gross artefacts were tested, but not trained on."
    if settings.reject:
        yield f"Windows above {settings.reject:g} µV peak to peak were left out."


def _windows(results: Mapping[str, Any], frontend: Frontend) -> str:
    window = frontend.window
    if window.length is None:
        return "Each trial was taken whole, as one window."
    spacing = "without overlap" if window.step in (None, window.length) else f"one every {window.step:g} s"
    return f"Trials were cut into {results['data']['windows']} windows of {window.length:g} s, {spacing}."


def _models(results: Mapping[str, Any], config: Mapping[str, Any], decoder: Decoder) -> Iterator[str]:
    members = [_member(branch) for branch in decoder.leaders]
    if len(members) == 1:
        yield f"The model was {members[0]}."
    else:
        is_weighed = any(fit["validation_score"] is not None for fit in decoder.fits)
        weights = "weights fitted on validation data" if is_weighed else "equal weights"
        yield f"The model was an ensemble of {len(members)} members, with {weights}: {'; '.join(members)}."
    if results["adapt"] in _ADAPTED:
        yield _ADAPTED[results["adapt"]]
    if results.get("unlabelled"):
        yield "Each fold's network was also trained on that fold's test windows, without their labels."
    if config.get("init"):
        yield "Training went on from the weights of an earlier run."
    for name, method in papers.ALIGNMENTS.items():
        if name in results.get("align", ""):
            yield f"Training subjects were aligned by {method}."
    if results["smooth"]:
        yield f"Outputs were averaged over the last {results['smooth']:g} s of their trial."
    is_validated = any(fit["validation_score"] is not None for fit in decoder.fits)
    if len(members) == 1 and is_validated and getattr(decoder.branches[0].model, "tempering", None) is not None:
        yield "Probabilities were calibrated on validation data by temperature scaling (Guo et al. 2017)."


def _member(branch: Branch) -> str:
    features = branch.frontend.features
    source, _ = features.origin()
    text = f"{_named(branch.spec.cls, papers.MODELS)}, applied to {_named(source, papers.FEATURES)}"
    if features.bands:
        text += f" at {joined(f'{low:g}-{high:g}' for low, high in features.bands.values())} Hz"
    if branch.magnitudes:
        text += ", with absolute values"
    if branch.context:
        text += f", averaged over the last {branch.context:g} s of the trial"
    if branch.band is not None:
        text += ", with one model for each band and their outputs averaged"
    return text


def _named(source: Any, phrases: Mapping[str, str]) -> str:
    """Give the phrase for one of emonet's classes, or the name of the user's own."""
    name = name_of(source)
    return phrases.get(name, name) if is_ours(source) else name


def _protocol(results: Mapping[str, Any], folds: Sequence[Fold]) -> Iterator[str]:
    tested = [fold for fold in folds if not fold.is_final]
    if results["protocol"] == "transfer":
        yield "It had been trained on another study, and was tested on all of this one."
    else:
        units = joined(_PLURALS.get(unit, unit) for unit in tested[0].units)
        whose = "Each subject had models of its own, evaluated" if tested[0].subject else "It was evaluated"
        in_all = " in all" if tested[0].subject else ""
        yield f"{whose} on held-out {units}, in {counted(len(tested), 'fold')}{in_all}."
        if tested[0].pretrain is not None:
            yield "Those models also learned from all other subjects."
    if results["leaky"]:
        yield "Test trials were also trained on, so the scores are inflated."
    new = new_stimulus_scores(results)
    if new:
        yield (
            f"Since training and test shared stimuli, {new['n_folds']} further fits each left out some stimuli of "
            "every class, and were tested on those alone."
        )


def _selection(results: Mapping[str, Any]) -> Iterator[str]:
    """Say what validation chose, in any member of any fold."""
    fits = list(results["fits"])
    for fit in results["fits"]:
        for member in fit.get("members", {}).values():
            fits += member["bands"].values() if "bands" in member else [member]
    validated = [fit for fit in fits if fit["validation_score"] is not None]
    tried: dict[str, list[str]] = {}
    for fit in validated:
        for candidate in fit["candidates"]:
            for name, value in candidate["settings"].items():
                tried.setdefault(name, []).append(str(value))
    chosen = [f"{name} (among {joined(dict.fromkeys(values))})" for name, values in tried.items()]
    if any(fit["epochs"] for fit in validated):
        chosen.append("the number of epochs")
    if chosen:
        yield (
            f"Validation data from within each fold's training data chose {joined(chosen)}, and the model was then "
            "fitted on all of that training data."
        )


def _statistics(results: Mapping[str, Any]) -> Iterator[str]:
    score = "Pearson's r" if results["targets"] else "balanced accuracy"
    yield f"We report {score}, with 95% jackknife intervals over {results['interval_over']}."
    corrected = ", with Holm's correction over the ratings" if len(results["targets"]) > 1 else ""
    yield f"It was tested against chance by permuting whole {results['shuffled']}{corrected}."


def _software(results: Mapping[str, Any]) -> str:
    versions = results["versions"]
    libraries = joined(f"{title} {versions[name]}" for name, title in _LIBRARIES.items())
    return f"We used emonet {versions['emonet']} with seed {results['seed']}, on {libraries}."
