"""Compare runs, from Python and for the command line."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from emonet.comparing.options import identify
from emonet.errors import InputError
from emonet.evaluation.comparison import Comparison
from emonet.evaluation.two_way import TwoWay, two_way
from emonet.notes import note
from emonet.study import comparison as folders_of_runs

Folder = str | os.PathLike[str]
Keys = str | Sequence[str] | None


def compare(
    *folders: Folder | Iterable[Folder],
    metric: str | None = None,
    level: str = "window",
    target: str | None = None,
    against: str | None = None,
    rows: Keys = None,
    columns: Keys = None,
    out: Folder | None = None,
) -> pd.DataFrame:
    """Rank finished runs, and test each against a reference with the same data and splits.

    Runs that differ only in ``seed`` are one row. Cautions and failed runs are logged as warnings.

    Args:
        folders: The ``out`` of runs or sweeps, or lists of them.
        metric: balanced_accuracy, accuracy, macro_f1 or error; for ratings r, ccc or rmse. By default the first.
        level: Score each "window" or each "trial".
        target: The rating that ranks regressions.
        against: The reference, as in "model=hcnn". By default it is the best row.
        rows: The key, or keys, whose values are the rows of a two-way table, such as "model".
        columns: The same for its columns.
        out: A folder for the files that ``emonet compare`` writes. Without it, nothing is written.

    Returns:
        The table of comparison.csv. With ``rows`` or ``columns``, the two-way table of mean scores instead.

    Examples:
        Compare two bands on simulated EEG, whose effect lies in beta and gamma:

        >>> import emonet
        >>> from emonet.data import simulate_eeg
        >>> data = simulate_eeg(n_subjects=3, n_sessions=1, n_trials=6, duration=2, effect=3)
        >>> for band in ("theta", "gamma"):
        ...     result = emonet.evaluate(
        ...         data, "logistic", features__bands=[band], new_stimuli=False, figures=False, out=f"bands/{band}"
        ...     )
        >>> table = emonet.compare("bands/theta", "bands/gamma")
        >>> table[["rank", "run", "mean", "p_holm"]].round(2)
           rank          run  mean  p_holm
        0     1  bands/gamma  1.00     NaN
        1     2  bands/theta  0.31    0.02
    """
    paths = []
    for given in folders:
        if isinstance(given, str | os.PathLike):
            paths.append(Path(given).expanduser())
        else:
            paths += [Path(folder).expanduser() for folder in given]
    comparison, table = tabulate(paths, metric, level, target, against=against, rows=rows, columns=columns)
    for caution in comparison.cautions:
        note(caution)
    for failure in comparison.failures:
        note(f"Failed: {failure}")
    if out is not None:
        from emonet.report.comparison import write_comparison  # Matplotlib is slow to import

        write_comparison(comparison, Path(out).expanduser(), table)
    if table and (rows or columns):
        return table.means()
    return comparison.ranking


def tabulate(
    folders: Sequence[Path],
    metric: str | None,
    level: str,
    target: str | None,
    *,
    against: str | None,
    rows: Keys,
    columns: Keys,
) -> tuple[Comparison, TwoWay | None]:
    """Give the comparison, and its two-way table if one is asked for or there are several data sets."""
    if not folders:
        raise InputError("Name the folder of a run or of a sweep to compare.")
    comparison = folders_of_runs.compare(folders, metric, level, target, against=against, identify=identify)
    return comparison, two_way(comparison, _keys(rows), _keys(columns))


def _keys(given: Keys) -> list[str]:
    if isinstance(given, str):
        return given.replace(",", " ").split()
    return list(given or ())
