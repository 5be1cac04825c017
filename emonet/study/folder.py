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
from emonet.migrations import migrate_config, migrate_results
from emonet.notes import note

#: Among the hashes of a run's code, it marks those of files, such as weights.
FILE_PREFIX = "file of "
# These change where and how a run is carried out, but not its decoders or their scores.
_CIRCUMSTANCES = (
    "out",
    "cache",
    "logger",
    "figures",
    "device",
    "compile",
    "snapshot_seconds",
    "new_stimuli",
    "format_version",
    "trainer.accelerator",
    "trainer.devices",
    "trainer.strategy",
)
_GUARDED_FORMULA = r"^'(?=[=+\-@\t\r])"  # the quote with which ``to_csv`` keeps text from running in a spreadsheet


class RunFolder:
    """Accepts a new or empty folder, or one with the same run in it. results.json marks a finished run.

    Attributes:
        scratch: Holds what an unfinished run needs in order to resume.
        identity: Once the folder is claimed, the hashes of the run's inputs and code, for results.json.
    """

    def __init__(self, path: Path, config: Mapping[str, Any]) -> None:
        self.path = path
        self.config = config
        self.scratch = path / ".unfinished"
        self.identity: dict[str, Any] = {}
        self._check_config()

    @contextmanager
    def claim(self, inputs: str, code: Mapping[str, str] | None = None) -> Iterator[dict[str, Any] | None]:
        """Hold the folder against other processes. Yields the run's results if it has already finished.

        Args:
            inputs: A hash of everything outside the config and the code that decides the run.
            code: Hashes of the user's own code, by name.
        """
        code = dict(code or {})
        self.identity = {"inputs": inputs, "code": code}
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.path / ".lock").acquire(blocking=False)
        except Timeout:
            raise InputError(f"out={self.path} is in use by a running process. Wait, or name a new folder.") from None
        with lock:
            results = read_results(self.path)
            self._check_config()
            self._check_inputs(results, inputs)
            self._check_code(results, code)
            for partial in self.path.glob("**/.*.partial"):
                partial.unlink()
            if results is None:
                write_text(self.path / "config.yaml", yaml.safe_dump(self.config, sort_keys=False, allow_unicode=True))
                write_text(self.scratch / "inputs", inputs)
                write_text(self.scratch / "code", json.dumps(code))
            yield results
            shutil.rmtree(self.scratch, ignore_errors=True)

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        write_text(self.path / f"{name}.csv", to_csv(table))

    def finish(self, results: Mapping[str, Any]) -> dict[str, Any]:
        """Write results.json, which comes last of all, and give its content as plain data."""
        text = json.dumps(results, indent=2, ensure_ascii=False)
        write_text(self.path / "results.json", text + "\n")
        return json.loads(text)

    def read_predictions(self, results: Mapping[str, Any]) -> pd.DataFrame:
        """Read the predictions of a run that was finished earlier."""
        text_columns = ["subject", "session", "trial", "file", "fold"]
        if not results["targets"]:
            text_columns += ["label", "prediction"]
        path = self.path / "predictions.csv"
        table = pd.read_csv(path, dtype=dict.fromkeys(text_columns, str) | {"onset": float}, keep_default_na=False)
        for name in text_columns:
            table[name] = table[name].str.replace(_GUARDED_FORMULA, "", regex=True)
        return table

    def _check_config(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"out={self.path} is a file. Name a new or empty folder.")
        found = sorted(entry.name for entry in self.path.glob("[!.]*") if entry.name != FAILURE)
        if not found:
            return
        if "config.yaml" not in found:
            raise InputError(f"out={self.path} already holds other files ({listing(found, 3)}). Name a new folder.")
        before = settings_of(read_config(self.path))
        now = settings_of(self.config)
        changed = [key for key in now | before if before.get(key) != now.get(key)]
        if changed:
            changes = "; ".join(f"{key} was {before.get(key)}, now {now.get(key)}" for key in changed[:3])
            raise InputError(
                f"out={self.path} already holds another run ({changes}). "
                f"Name a new folder. To resume that run, give its settings: {self.path / 'config.yaml'}."
            )

    def _check_inputs(self, results: dict[str, Any] | None, now: str) -> None:
        marker = self.scratch / "inputs"
        if results:
            before = results["inputs"]
        elif marker.exists():
            before = marker.read_text()
        elif self._has_checkpoints():
            raise InputError(f"out={self.path} holds checkpoints, but no record of their data. Name a new folder.")
        else:
            return
        if before != now:
            raise InputError(
                f"out={self.path} already holds another run: the recordings, labels or splits have changed since. "
                "Name a new folder."
            )

    def _check_code(self, results: dict[str, Any] | None, now: dict[str, str]) -> None:
        marker = self.scratch / "code"
        if results:
            before = results["code"]
        elif marker.exists():
            before = json.loads(marker.read_text())
        else:
            return
        if before is None:
            if now:
                note(f"{self.path} is too old to say whether {listing(now)} has been edited since.")
            return
        files = [name for name in now if name.startswith(FILE_PREFIX)]
        before = {name: now[name] for name in files} | before  # earlier releases recorded no files
        changed = [name for name in now if before.get(name) != now[name]]
        if not changed:
            return
        if results or self._has_checkpoints():
            what = f"the {changed[0]}" if changed[0] in files else f"the code behind {listing(changed)}"
            raise InputError(f"out={self.path} already holds another run: {what} has changed since. Name a new folder.")
        shutil.rmtree(self.scratch)  # a first attempt failed, and its fault has been mended

    def _has_checkpoints(self) -> bool:
        return any(self.path.glob("checkpoints/*.ckpt"))


def read_config(folder: Path) -> dict[str, Any]:
    """Read a run's config.yaml, in today's format."""
    return migrate_config(_parse(folder / "config.yaml", yaml.safe_load, "data"))


def read_results(folder: Path) -> dict[str, Any] | None:
    """Read a run's results.json, in today's format. An unfinished run has none."""
    path = folder / "results.json"
    return migrate_results(_parse(path, json.loads, "inputs")) if path.exists() else None


def settings_of(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten a config to the dotted keys that decide a run's result."""
    flat: dict[str, Any] = {}
    for name, value in config.items():
        key = f"{prefix}{name}"
        if key in _CIRCUMSTANCES:
            continue
        if isinstance(value, Mapping):
            flat |= settings_of(value, f"{key}.")
        else:
            flat[key] = value
    return flat


def _parse(path: Path, parser: Callable[[str], Any], required_key: str) -> dict[str, Any]:
    message = f"{path} is damaged, or is not from an emonet run. Choose another folder."
    try:
        content = parser(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(message) from error
    if not isinstance(content, dict) or required_key not in content:
        raise InputError(message)
    return content
