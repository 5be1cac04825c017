"""Find the runs in some folders, and compare them."""

from collections.abc import Sequence
from pathlib import Path

from emonet.errors import InputError
from emonet.evaluation.comparison import Comparison, Finished, choose_measure, rank_runs
from emonet.files import FAILURE
from emonet.study.folder import read_config, read_results, settings_of


def compare(folders: Sequence[Path], metric: str | None, level: str, target: str | None = None) -> Comparison:
    """Compare the runs in or below ``folders``."""
    runs, failures = [], []
    for folder in dict.fromkeys(run for given in folders for run in _run_folders(given)):
        try:
            if results := read_results(folder):
                if "metrics" not in results:
                    raise InputError(f"{folder}: an analysis, which has no scores to rank")
                runs.append(Finished(folder, settings_of(read_config(folder)), results))
            elif (folder / FAILURE).exists():
                failures.append(f"{folder}: {(folder / FAILURE).read_text(encoding='utf-8').splitlines()[0]}")
            else:
                failures.append(f"{folder}: unfinished")
        except InputError as error:
            failures.append(str(error))
    if not runs:
        raise InputError("\n".join(["There is no finished run to compare.", *failures]))

    comparison = rank_runs(runs, failures, choose_measure(runs, metric, level, target))
    if any((run.folder.parent / "optimization_results.yaml").exists() for run in runs):
        comparison.cautions.append(
            "A search chose these settings on all folds' validation data, which other folds are tested on, so its "
            "best run is flattered. A list such as 'model.lr=[0.01,0.1]' chooses inside each fold instead."
        )
    return comparison


def _run_folders(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder. Give the `out` of a run or of a sweep.")
    markers = (path for name in ("config.yaml", FAILURE) for path in folder.glob(f"**/{name}"))
    found = {path.parent for path in markers if not any(p.startswith(".") for p in path.relative_to(folder).parts)}
    if not found:
        raise InputError(f"{folder} holds no run. Give the `out` of a run or of a sweep.")
    return sorted(found, key=lambda path: (str(path.parent), len(path.name), path.name))
