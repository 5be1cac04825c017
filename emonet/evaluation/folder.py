"""A run's folder."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from emonet.errors import InputError, listing
from emonet.evaluation.protocols import Fold
from emonet.files import file_name, to_csv, write_text


class RunFolder:
    """Refuses a folder that holds anything. results.json is written last, so it marks a finished run."""

    def __init__(self, path: Path, config: str) -> None:
        self.path, self._config = path, config
        if path.exists() and not path.is_dir():
            raise InputError(f"out={path} is a file. Name a new or empty folder.")
        if found := sorted(entry.name for entry in path.glob("*") if not entry.name.startswith(".")):
            what = "another run" if "config.yaml" in found else f"other files ({listing(found, 3)})"
            raise InputError(f"out={path} already holds {what}. Name a new folder, or move that one away.")

    def claim(self) -> None:
        """Create the folder. Of two runs that race for it, one wins."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with (self.path / "config.yaml").open("x", encoding="utf-8") as file:
                file.write(self._config)
        except FileExistsError as error:
            raise InputError(f"out={self.path} already holds another run. Name a new folder.") from error

    def checkpoint(self, fold: Fold) -> Path:
        stem = "-".join(filter(None, ["final" if fold.is_final else "fold", file_name(fold.name)]))
        return self.path / "checkpoints" / f"{stem}.ckpt"

    def finish(self, predictions: pd.DataFrame, results: dict[str, Any]) -> None:
        write_text(self.path / "predictions.csv", to_csv(predictions))
        write_text(self.path / "results.json", json.dumps(results, indent=2, ensure_ascii=False) + "\n")
