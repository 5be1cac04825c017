"""The files that BIDS keeps beside and above a recording."""

import json
import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from emonet.data.formats.memory import LARGEST_TABLE
from emonet.data.formats.sheets import Sheet, read_sheet
from emonet.data.formats.text import read_text
from emonet.errors import InputError, listing

_NAME = re.compile(r"sub-[^_]+(_[^_]+-[^_]+)*_(eeg|ieeg|emg)\.\w+")


def entities(path: Path) -> dict[str, str]:
    """Give the pairs in a name: sub-01_task-film_eeg.edf has sub and task."""
    return dict(part.split("-", 1) for part in path.name.split("_")[:-1] if "-" in part)


class Sidecars:
    """Finds sidecars by the inheritance principle. Each folder is listed once."""

    def __init__(self) -> None:
        self._listed: dict[Path, dict[str, list[Path]]] = {}

    def applicable(self, file: Path, ending: str) -> list[Path]:
        """Give the files that end in ``ending`` and apply to ``file``, from the most general to the most specific.

        They lie in its folder or above, up to the top of the data set, and have no entity that it lacks.
        """
        file_entities = entities(file)
        sidecars = []
        for folder in _inherited_folders(file):
            matching = [path for path in self._list(folder).get(ending, ()) if _concerns(path, file_entities)]
            sidecars += sorted(matching, key=lambda path: (len(entities(path)), path))
        return sidecars

    def table(self, file: Path, ending: str) -> Path | None:
        """Give the most specific table that ends in ``ending`` and applies to ``file``, if any does."""
        tables = self.applicable(file, ending)
        if not tables:
            return None
        chosen = tables[-1]
        rivals = [path for path in tables if path.parent == chosen.parent and not _concerns(path, entities(chosen))]
        if rivals:
            raise InputError(
                f"{listing([*rivals, chosen])} all apply to {file.name}, and BIDS allows one in a folder. "
                "Rename or remove the others."
            )
        return chosen

    def settings(self, file: Path, ending: str) -> dict[str, Any]:
        """Merge the JSON sidecars that apply to ``file``. A more specific one overrides a more general one."""
        merged: dict[str, Any] = {}
        for path in self.applicable(file, ending):
            merged |= read_json(path)
        return merged

    def units(self, file: Path) -> dict[str, str]:
        """Give the unit of each channel in the ``channels.tsv`` of a file that is named as BIDS prescribes."""
        if not _NAME.fullmatch(file.name):
            return {}
        table = self.table(file, "channels.tsv")
        if table is None:
            return {}
        _, rows = read_rows(table, "name")
        return {row["name"]: row.get("units", "") for row in rows.values()}

    def _list(self, folder: Path) -> dict[str, list[Path]]:
        """Group a folder's sidecars by their ending, such as "events.tsv"."""
        if folder not in self._listed:
            self._listed[folder] = defaultdict(list)
            for entry in os.scandir(folder):
                if entry.name.endswith((".tsv", ".json")) and not entry.name.startswith("."):
                    self._listed[folder][entry.name.rpartition("_")[2]].append(folder / entry.name)
        return self._listed[folder]


def _inherited_folders(file: Path) -> list[Path]:
    """Give the folders from the top of the data set down to the file's. Outside a subject's folder, only the latter."""
    folders = list(file.absolute().parents)[:4]
    subject_folder = f"sub-{entities(file).get('sub')}"
    for depth, folder in enumerate(folders):
        if folder.name == subject_folder:
            return folders[: depth + 2][::-1]
    return folders[:1]


def _concerns(sidecar: Path, file_entities: dict[str, str]) -> bool:
    """Tell whether a file has every entity in a sidecar's name."""
    if not all("-" in part for part in sidecar.name.split("_")[:-1]):
        return False
    for key, value in entities(sidecar).items():
        # Electrodes may name a space, which no recording does.
        if key != "space" and not _same_value(file_entities.get(key), value):
            return False
    return True


def _same_value(first: str | None, second: str) -> bool:
    """Compare the values of an entity. Runs 1 and 01 are the same."""
    if first == second:
        return True
    return first is not None and first.isdigit() and second.isdigit() and int(first) == int(second)


def read_rows(path: Path, key: str) -> tuple[Sheet, dict[int, dict[str, str]]]:
    """Read a BIDS table that has the column ``key``. Give the sheet, and its rows with each "n/a" made empty."""
    sheet = read_sheet(path, [key])
    if sheet.faults:
        number = min(sheet.faults)
        raise InputError(f"{path}, row {number}: {sheet.faults[number]}")
    rows = {}
    for number, row in sheet.rows.items():
        rows[number] = {column: "" if cell == "n/a" else cell for column, cell in row.items()}
    return sheet, rows


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object."""
    try:
        content = json.loads(read_text(path, LARGEST_TABLE))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno} is not valid JSON: {error.msg}. Correct it.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no JSON object. Check it with the BIDS validator.")
    return content
