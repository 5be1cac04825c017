"""The tables and remarks of a finished run."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from emonet.display import Summary, Table
from emonet.migrations import migrate_results
from emonet.report.phrases import counted
from emonet.report.verdict import main_scores, new_stimulus_scores, verdict

_NAMES = {"balanced_accuracy": "balanced accuracy", "accuracy": "accuracy", "macro_f1": "macro F1"}
_RATING_NAMES = {"r": "r", "ccc": "concordance", "rmse": "RMSE"}
_INTERVAL_AND_CHANCE = ("95% interval", "chance")
_ADAPTED = {
    "subject": "Adapted: each subject was centred on its own unlabelled data, test windows included.",
    "standardize": "Adapted: each subject was standardised on its own unlabelled data, test windows included.",
    "running": "Adapted: each window was standardised on its subject's unlabelled past.",
    "baseline": "Adapted: each trial was taken relative to its baseline.",
}
_ALARMS = {
    "windows": "LEAKY: windows of the same trials were trained on and tested on.",
    "weights": "LEAKY: this study holds recordings that the checkpoint was trained on.",
}
_MISCALIBRATED = 0.15


def summarise_run(results: Mapping[str, Any]) -> Summary:
    """Put the content of results.json into words and tables, for the terminal, a notebook and the report alike."""
    results = migrate_results(dict(results))
    data = results["data"]
    sizes = (
        f"{counted(data['subjects'], 'subject')}, {data['trials']} trials, {data['windows']} windows, "
        f"{counted(len(data['channels']), 'channel')}"
    )
    if results["targets"]:
        outputs = f"ratings: {', '.join(results['targets'])}"
    else:
        outputs = f"classes: {', '.join(results['classes'])}"
    return Summary(
        f"{results['model']}, {results['protocol']}, on {data['name']}",
        f"{sizes}; {outputs}",
        [*_main_tables(results), *_stimulus_tables(results), *_variant_tables(results), *_subject_tables(results)],
        [*_remarks_on_tests(results), *_remarks_on_method(results), *results.get("remarks", [])],
        _ALARMS.get(results["leak"], ""),
        verdict(results),
        [*_controls(results), *results["caveats"].values()],
    )


def _controls(results: Mapping[str, Any]) -> Iterator[str]:
    """Say how well the eyes alone and the muscles alone predict the label."""
    controls = list(results.get("controls", {}).values())
    if controls:
        measure = "r" if results["targets"] else "balanced accuracy"
        scores = " and ".join(f"{control['score']:.2f} from {control['source']} alone" for control in controls)
        yield f"Eyes and muscles: on the same folds, {measure} is {scores} (chance {controls[0]['chance']:.2f})."


def _main_tables(results: Mapping[str, Any]) -> Iterator[Table]:
    for target in results["targets"]:
        rows = []
        for level, metrics in results["metrics"].items():
            rows += [(level, title, *_cells(metrics[target][name])) for name, title in _RATING_NAMES.items()]
        yield Table(f"Held-out scores of {target}", ("level", target, "score", *_INTERVAL_AND_CHANCE), rows)
    if not results["targets"]:
        rows = []
        for level, metrics in results["metrics"].items():
            rows += [(level, title, *_cells(metrics[name])) for name, title in _NAMES.items()]
        yield Table("Held-out scores", ("level", "metric", "score", *_INTERVAL_AND_CHANCE), rows)


def _stimulus_tables(results: Mapping[str, Any]) -> Iterator[Table]:
    new = new_stimulus_scores(results)
    if not new:
        return
    for main in main_scores(results):
        rows = []
        for stimuli, scores in {"seen": results, "new": new}.items():
            for level, metrics in scores["metrics"].items():
                p = f"{main.p(scores):.4f}" if level == "window" else ""
                rows.append((stimuli, level, *_cells(main.pick(metrics)), p))
        yield Table("On seen and on new stimuli", ("stimuli", "level", main.name, *_INTERVAL_AND_CHANCE, "p"), rows)


def _variant_tables(results: Mapping[str, Any]) -> Iterator[Table]:
    """Give the scores of each band or member alone, and without smoothing."""
    variants = []
    if len(results.get("bands", ())) > 1:
        variants.append(("By band", "band alone", results["bands"]))
    if results.get("members"):
        variants.append(("By member", "member alone", results["members"]))
    if results.get("unsmoothed"):
        both = {f"{results['smooth']:g} s": results, "none": results["unsmoothed"]}
        variants.append(("With and without smoothing", "smoothing", both))
    for title, header, by_name in variants:
        for main in main_scores(results):
            rows = [(name, *_cells(main.of(scores)), f"{main.p(scores):.4f}") for name, scores in by_name.items()]
            yield Table(title, (header, main.name, *_INTERVAL_AND_CHANCE, "p"), rows)


def _subject_tables(results: Mapping[str, Any]) -> Iterator[Table]:
    for main in main_scores(results):
        by_window = map(_number, main.by_subject(results, "window"))
        by_trial = map(_number, main.by_subject(results, "trial"))
        rows = list(zip(results["per_subject"], by_window, by_trial, strict=True))
        yield Table(f"Each subject's {main.name}", ("subject", "windows", "trials"), rows, detail=True)
    fits = _subject_fits(results)
    if fits:
        cells = [[f"{value:.3g}" if isinstance(value, float) else str(value) for value in fit.values()] for fit in fits]
        yield Table("Fit to each subject", list(fits[0]), cells, detail=True)


def _remarks_on_tests(results: Mapping[str, Any]) -> Iterator[str]:
    targets = results["targets"]
    corrected = f", corrected for {len(targets)} ratings" if len(targets) > 1 else ""
    yield (
        f"Intervals are over {results['interval_over']}. Permutation test over {results['shuffled']}: "
        f"p = {results['p_value']:.4f}{corrected}."
    )
    if targets:
        yield "Chance is what predicting the training mean scores."
    from_order = list(_scores_from_order(results))
    if from_order:
        yield f"From the order of trials alone: {', '.join(from_order)}."
    error = results.get("calibration_error")
    if error is not None:
        warning = " Do not read them as the chance of being right." if error > _MISCALIBRATED else ""
        yield f"The probabilities have a calibration error of {error:.3f}.{warning}"
    new = results["new_stimuli"] or {}
    if "unchecked" in new:
        yield f"Whether the score holds on new stimuli could not be checked: {new['unchecked']}."
    elif new:
        yield (
            f"For new stimuli, {new['n_folds']} further fits each left out some stimuli of every class, and were "
            f"tested on those. Their intervals are over {new['interval_over']}. new_stimuli=false skips this."
        )


def _scores_from_order(results: Mapping[str, Any]) -> Iterator[str]:
    scores = results.get("time_alone")
    if not scores:
        return
    for main in main_scores(results):
        score = scores[main.target] if main.target else scores
        if score is not None:
            yield f"{main.name} {score:.2f}"


def _remarks_on_method(results: Mapping[str, Any]) -> Iterator[str]:
    """Name whatever uses a test subject's unlabelled data, or the windows before the one that is predicted."""
    fits = _subject_fits(results)
    if fits:
        subjects = {fit["subject"] for fit in fits}
        unconverged = {fit["subject"] for fit in fits if not fit["converged"]}
        yield f"{len(subjects - unconverged)} of {len(subjects)} subjects' fits converged."
    if results.get("adapt") in _ADAPTED:
        yield _ADAPTED[results["adapt"]]
    if results.get("unlabelled"):
        yield "Transductive: each fold's network also trained on its test windows, without their labels."
    past = results["past"]
    if past.get("context"):
        yield f"Context: features were averaged over up to {past['context']:g} s of their trial's past."
    if past.get("recurrent"):
        yield "Recurrent: each prediction also draws on the earlier windows of its trial."
    if results.get("unsmoothed"):
        yield f"Smoothed: each prediction also draws on the windows of the {results['smooth']:g} s before it."


def _subject_fits(results: Mapping[str, Any]) -> Sequence[Mapping[str, Any]]:
    """Give the final models' fits to single subjects, for models that make such."""
    finals = [fit for fit in results["fits"] if fit["fold"] is None]
    return [of_subject for fit in finals for of_subject in fit.get("subjects", ())]


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def _cells(metric: Mapping[str, float | None]) -> tuple[str, ...]:
    """Give the cells of a score, its interval and its chance level."""
    interval = "-"
    if metric["ci_low"] is not None and metric["ci_high"] is not None:
        interval = f"{_number(metric['ci_low'])} to {_number(metric['ci_high'])}"
    return _number(metric["mean"]), interval, _number(metric["chance"])
