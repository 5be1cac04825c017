"""One logger for all the fits of a run."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from emonet.files import file_name, write_text


class Logs:
    """A run's Lightning ``logger``, or ``None``, and the ``folder`` under which callbacks write their files."""

    def __init__(self, logger: Any, folder: Path) -> None:
        self.logger = logger
        self.folder = folder

    def of_fit(self, name: str, package: Any) -> Any:
        """Return the logger of the fit ``name``, for a Trainer of the Lightning ``package``."""
        return _fit_logger_class(package)(self, name)


@cache
def _fit_logger_class(package: Any) -> type:
    class FitLogger(package.loggers.Logger):
        """Adds a fit's name to its figures. Finalising it at the end of the fit leaves the run's logger open."""

        version = ""

        def __init__(self, logs: Logs, name: str) -> None:
            super().__init__()
            self._logs = logs
            self._name = name

        @property
        def name(self) -> str:
            return file_name(self._name.replace("/", " ")).replace("%20", "-")

        @property
        def save_dir(self) -> str:
            return str(self._logs.folder / "fits")

        def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
            if self._logs.logger:
                labelled = {self._labelled(key): value for key, value in metrics.items()}
                self._logs.logger.log_metrics(labelled, step)

        def _labelled(self, key: str) -> str:
            if not self._name or key == "epoch":
                return key
            return f"{key}/{self._name}"

        def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
            """Log none, since the run's config.yaml has them."""

        def flush(self) -> None:
            if self._logs.logger:
                self._logs.logger.save()

        def __getattr__(self, name: str) -> Any:
            """Pass on whatever else a user's module asks of its logger, such as ``experiment``."""
            if name.startswith("_") or not self._logs.logger:
                raise AttributeError(name)
            return getattr(self._logs.logger, name)

    return FitLogger


def flush(logger: Any) -> None:
    """Write what a logger holds, so that the logs are as far on as a snapshot or a checkpoint."""
    if logger is not None:
        getattr(logger, "flush", logger.save)()


@contextmanager
def opened(make_logger: Callable[[Path], Any] | None, folder: Path) -> Iterator[Logs]:
    """Open a run's logger, and close it whatever happens.

    If it stayed open, the next job of a sweep would log to the same run of a service such as W&B.
    """
    logger = make_logger(folder) if make_logger else None
    status = "failed"
    try:
        yield Logs(logger, folder)
        status = "success"
    finally:
        if logger:
            _close(logger, status)
            _join_attempts(folder)


def _close(logger: Any, status: str) -> None:
    logger.save()
    logger.finalize(status)
    # W&B's run stays open after ``finalize``.
    experiment = getattr(logger, "experiment", None)
    finish = getattr(experiment, "finish", None)
    if not finish:
        return
    if status == "success":
        finish()
    else:
        finish(exit_code=1)


def _join_attempts(folder: Path) -> None:
    """Each attempt at a run starts a new metrics.csv. Put them all in the first, without the steps done twice."""
    paths = sorted(folder.glob("version_*/metrics.csv"), key=lambda path: (len(str(path)), path))
    if len(paths) < 2:
        return
    # A kill can leave a file empty, or its last line cut short.
    tables = [pd.read_csv(path, dtype=str, on_bad_lines="skip") for path in paths if path.stat().st_size]
    rows = pd.concat(tables, ignore_index=True)
    # A row is done again if a later one has the same step and fills the same columns.
    superseded = rows.notna().assign(step=rows["step"]).duplicated(keep="last")
    write_text(paths[0], rows[~superseded].to_csv(index=False, lineterminator="\n"))
    for path in paths[1:]:
        path.unlink()
