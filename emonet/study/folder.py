"""A run's folder, which belongs to one config and one set of data."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from filelock import FileLock, Timeout

from emonet.errors import InputError, listing
from emonet.files import FAILURE, to_csv, write_text
from emonet.notes import note

# These change where and how a run is carried out, but not what it computes.
_CIRCUMSTANCES = (
    "out",
    "cache",
    "logger",
    "figures",
    "device",
    "compile",
    "snapshot_seconds",
    "trainer.accelerator",
    "trainer.devices",
    "trainer.strategy",
)


#: Keys that a config.yaml may lack, with what it meant by that.
ADDED_KEYS: dict[str, Any] = {
    "task": "classification",
    "align": "none",
    "align_weight": 1.0,
    "smooth": 0,
    "compile": False,
}


class RunFolder:
    """Accepts a new or empty folder, or one with the same run in it. results.json marks a finished run.

    ``implied`` holds the value of each dotted key that a config may leave out.
    """

    def __init__(self, path: Path, config: Mapping[str, Any], implied: Mapping[str, Any] | None = None) -> None:
        self.path, self.config = path, config
        self._implied = ADDED_KEYS | dict(implied or {})
        self.scratch = path / ".unfinished"
        self._check_config()

    def _check_config(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"out={self.path} is a file. Name a new or empty folder.")
        found = sorted(entry.name for entry in self.path.glob("[!.]*") if entry.name != FAILURE)
        if "config.yaml" in found:
            before, now = (self._implied | settings_of(each) for each in (read_config(self.path), self.config))
            if changed := [
                f"{k} was {before.get(k)}, now {now.get(k)}" for k in now | before if before.get(k) != now.get(k)
            ]:
                raise InputError(
                    f"out={self.path} already holds another run ({'; '.join(changed[:3])}). "
                    f"Name a new folder, or repeat that run's command to resume it."
                )
        elif found:
            raise InputError(f"out={self.path} already holds other files ({listing(found, 3)}). Name a new folder.")

    @contextmanager
    def claim(self, inputs: str, code: Mapping[str, str] | None = None) -> Iterator[dict[str, Any] | None]:
        """Hold the folder against other processes. Yields the run's results if it has already finished.

        ``inputs`` hashes everything outside the config that decides the run, but for the user's own ``code``, which is
        hashed by name.
        """
        self._identity = {"inputs": inputs, "code": dict(code or {})}
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.path / ".lock").acquire(blocking=False)
        except Timeout:
            raise InputError(f"out={self.path} is in use by a running process. Wait, or name a new folder.") from None
        with lock:
            self._check_config()
            results, marker = read_results(self.path), self.scratch / "inputs"
            before = results["inputs"] if results else marker.read_text() if marker.exists() else None
            if before is None and any(self.path.glob("checkpoints/*.ckpt")):
                raise InputError(f"out={self.path} holds checkpoints, but no record of their data. Name a new folder.")
            if before not in (None, inputs):
                raise InputError(
                    f"out={self.path} already holds another run: the recordings, labels or splits have changed since. "
                    "Name a new folder."
                )
            self._check_code(results, dict(code or {}))
            for partial in self.path.glob("**/.*.partial"):
                partial.unlink()
            if results is None:
                write_text(self.path / "config.yaml", yaml.safe_dump(self.config, sort_keys=False, allow_unicode=True))
                write_text(marker, inputs)
                write_text(self.scratch / "code", json.dumps(code or {}))
            yield results
            shutil.rmtree(self.scratch, ignore_errors=True)

    def _check_code(self, results: dict[str, Any] | None, now: dict[str, str]) -> None:
        marker = self.scratch / "code"
        before = results.get("code") if results else json.loads(marker.read_text()) if marker.exists() else now
        if before is None and now:
            note(f"{self.path} is too old to say whether {listing(now)} has been edited since.")
        elif changed := [name for name in now if (before or {}).get(name) != now[name]]:
            if results or any(self.path.glob("checkpoints/*.ckpt")):
                raise InputError(
                    f"out={self.path} already holds another run: the code behind {listing(changed)} has changed since. "
                    "Name a new folder."
                )
            shutil.rmtree(self.scratch)  # a first attempt failed, and its fault has been mended

    def finish(self, tables: Mapping[str, pd.DataFrame], results: dict[str, Any], report: Callable[[], None]) -> None:
        """Write the tables, then ``report``, and last of all results.json."""
        for name, table in tables.items():
            write_text(self.path / f"{name}.csv", to_csv(table))
        results |= self._identity
        report()
        text = json.dumps(results, indent=2, ensure_ascii=False)
        write_text(self.path / "results.json", text + "\n")


def read_config(folder: Path) -> dict[str, Any]:
    return ADDED_KEYS | _parse(folder / "config.yaml", yaml.safe_load, "data")


def read_results(folder: Path) -> dict[str, Any] | None:
    path = folder / "results.json"
    return _parse(path, json.loads, "inputs") if path.exists() else None


def settings_of(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten a config to the dotted keys that decide a run's result."""
    flat: dict[str, Any] = {}
    for name, value in config.items():
        key = f"{prefix}{name}"
        if key not in _CIRCUMSTANCES:
            flat |= settings_of(value, f"{key}.") if isinstance(value, Mapping) else {key: value}
    return flat


def _parse(path: Path, parser: Any, required: str) -> dict[str, Any]:
    try:
        content = parser(path.read_text(encoding="utf-8"))
        content[required]
    except (OSError, KeyError, TypeError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"{path} is damaged, or is not from an emonet run. Choose another folder.") from error
    return content
