"""What every results.json says of how it came about: warnings, data and versions."""

import logging
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import emonet
from emonet.data.study import Study

RESULTS_VERSION = 1
_LIBRARIES = ("torch", "lightning", "mne", "numpy", "scipy", "scikit-learn")


@contextmanager
def collect_notes() -> Iterator[list[str]]:
    """Gather emonet's distinct warnings in the list that is yielded."""
    notes: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.getMessage() not in notes:
                notes.append(record.getMessage())

    logger, collector = logging.getLogger("emonet"), Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        yield notes
    finally:
        logger.removeHandler(collector)


def provenance(study: Study, notes: list[str], seed: int, **facts: Any) -> dict[str, Any]:
    """``facts`` join the description of the data."""
    counts: dict[str, Any] = {"subjects": study.table["subject"].nunique(), "trials": len(study.trials)}
    own = {"emonet": emonet.__version__, "python": platform.python_version()}
    counts |= {"probes": study.probes, "dropped": study.dropped} if study.probes or study.dropped else {}
    return {
        "format_version": RESULTS_VERSION,
        "data": {"name": study.name, "simulated": study.simulated, "channels": study.channels} | counts | facts,
        "notes": notes,
        "seed": seed,
        "versions": own | {name: version(name) for name in _LIBRARIES},
    }
