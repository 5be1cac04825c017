"""Find the runs in some folders, and compare them."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import yaml

from emonet.errors import InputError
from emonet.evaluation.comparison import Comparison, choose_measure, rank_runs
from emonet.evaluation.rows import Failed, Finished, as_overrides
from emonet.files import FAILURE, OVERRIDES
from emonet.migrations import migrate_config
from emonet.study.folder import read_results, settings_of

# libyaml reads ten times as fast, which decides the time of a large sweep. Not every build of PyYAML has it.
_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NEEDED = ("metrics", "per_subject", "fingerprint", "splits", "leaky", "model", "protocol", "data", "seed")


def compare(
    folders: Sequence[Path],
    metric: str | None,
    level: str,
    target: str | None = None,
    *,
    against: str | None = None,
    identify: Callable[[Finished], Finished] | None = None,
) -> Comparison:
    """Compare the runs in or below ``folders``.

    ``identify`` fills in a run's options and chosen keys. Without it, rows are named by every setting that differs.
    """
    runs = []
    failed = []
    causes = []
    for folder in _run_folders(folders):
        overrides = _read_overrides(folder)
        settings = None
        try:
            if (folder / "config.yaml").exists() or (folder / "results.json").exists():
                settings = _read_settings(folder)
            results = _read_scores(folder)
            if settings is None or results is None:
                raise InputError(f"{folder}: {_cause_of_failure(folder)}")
        except InputError as error:
            failed.append(Failed(folder, settings, overrides))
            causes.append(str(error))
        else:
            run = Finished(folder, settings, results, overrides)
            runs.append(identify(run) if identify else run)
    failures = _with_swept_overrides(causes, failed, runs)
    if not runs:
        raise InputError("\n".join(["There is no finished run to compare.", *failures]))

    measure = choose_measure(runs, metric, level, target)
    comparison = rank_runs(runs, failures, measure, against=against, failed=failed)
    sweeps = {run.folder.parent for run in runs}
    if any((sweep / "optimization_results.yaml").exists() for sweep in sweeps):
        comparison.cautions.append(
            "A search chose these settings on all folds' validation data, which other folds are tested on, so its "
            "best run is flattered. A list such as 'model.lr=[0.01,0.1]' chooses inside each fold instead."
        )
    return comparison


def _with_swept_overrides(causes: Sequence[str], failed: Sequence[Failed], runs: Sequence[Finished]) -> list[str]:
    """Follow each cause of failure with those of its job's overrides that not all jobs share."""
    jobs: list[Failed | Finished] = [*failed, *runs]
    typed = [set(job.overrides.items()) for job in jobs if job.overrides]
    shared = set.intersection(*typed) if typed else set()
    lines = []
    for cause, job in zip(causes, failed, strict=True):
        own = {key: value for key, value in (job.overrides or {}).items() if (key, value) not in shared}
        lines.append(f"{cause} ({as_overrides(own)})" if own else cause)
    return lines


def _run_folders(given: Sequence[Path]) -> list[Path]:
    """List the folders of runs, finished or not, each once. A sweep's jobs are in the order of their numbers."""
    by_real_path: dict[Path, Path] = {}
    for top in given:
        if not top.is_dir():
            raise InputError(f"{top}: no such folder. Give the `out` of a run or of a sweep.")
        found = []
        for folder, subfolders, files in os.walk(top):
            if "config.yaml" in files or FAILURE in files or Path(folder, OVERRIDES).exists():
                found.append(Path(folder))
            subfolders[:] = [name for name in subfolders if not name.startswith(".")]
        if not found:
            raise InputError(f"{top} holds no run. Give the `out` of a run or of a sweep.")
        for path in sorted(found, key=lambda path: (str(path.parent), len(path.name), path.name)):
            by_real_path.setdefault(path.resolve(), path)
    return list(by_real_path.values())


def _read_yaml(path: Path) -> Any:
    """Give a file's content, or ``None`` if it is absent or damaged."""
    try:
        return yaml.load(path.read_text(encoding="utf-8"), _SAFE_LOADER)
    except (OSError, ValueError, yaml.YAMLError):
        return None


def _read_settings(folder: Path) -> dict[str, Any]:
    path = folder / "config.yaml"
    config = _read_yaml(path)
    if not isinstance(config, dict) or "data" not in config:
        raise InputError(f"{path} is damaged, or is not from an emonet run. Choose another folder.")
    return settings_of(migrate_config(config))


def _read_scores(folder: Path) -> dict[str, Any] | None:
    """Read results.json, without the records of the fits, which are most of it."""
    results = read_results(folder)
    if results is None:
        return None
    if "metrics" not in results:
        raise InputError(f"{folder}: an analysis, which has no scores to rank")
    for key in _NEEDED:
        if key not in results:
            raise InputError(f"{folder / 'results.json'} is damaged: it lacks {key!r}. Repeat that run.")
    results.pop("fits", None)
    return results


def _read_overrides(folder: Path) -> dict[str, str] | None:
    """Give what was typed for a sweep's job, by key. Other runs have no such record."""
    lines = _read_yaml(folder / OVERRIDES)
    if not isinstance(lines, list):
        return None
    overrides = {}
    for line in lines:
        key, _, value = str(line).lstrip("+~").partition("=")
        if key != "out":
            overrides[key] = value
    return overrides


def _cause_of_failure(folder: Path) -> str:
    if not (folder / FAILURE).exists():
        return "unfinished"
    return (folder / FAILURE).read_text(encoding="utf-8", errors="replace").partition("\n")[0]
