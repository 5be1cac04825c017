"""The recordings that the rows of a trial table name, and the epochs within them."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from emonet.data.epoched import chosen_epochs, epoch_trials
from emonet.data.formats.hints import Hints
from emonet.data.formats.opening import WITH_VARIABLES, open_recording
from emonet.data.formats.sheets import Sheet
from emonet.data.formats.sidecars import Sidecars
from emonet.data.recording import Recording
from emonet.data.trial import Trial
from emonet.errors import InputError, listing
from emonet.notes import note

_TRIAL_FIELDS = ("subject", "session", "stimulus")


class TableFiles:
    """Opens each file once. Rows go by their number in ``sheet``.

    A row of an epoched file means the one that its ``epoch`` names, or else all of them if it gives no time.
    """

    def __init__(self, table: str, sheet: Sheet, folder: Path, hints: Hints) -> None:
        self._table = table
        self._rows = sheet.rows
        self._folder = folder
        self._hints = hints
        self._sidecars = Sidecars()
        self._opened: dict[tuple[Path, str], Recording | InputError] = {}
        self._epochs: dict[tuple[Recording, int], Recording] = {}
        self._metadata: dict[Recording, Mapping[str, str]] = {}
        self._first_epoch = 0 if any(row.get("epoch") == "0" for row in sheet.rows.values()) else 1
        # For each file and variable: the rows that give no epoch or time, and the position of each among them.
        self._untimed: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)
        for number, row in sheet.rows.items():
            if not any(row.get(name) for name in ("epoch", "onset", "duration")):
                positions = self._untimed[row["file"], row.get("variable", "")]
                positions[number] = len(positions)

    def open(self, number: int) -> Recording:
        """Give a row's recording, or its epoch."""
        recording = self._file(self._rows[number])
        if not recording.epoched:
            return recording
        index = self._epoch_index(number, recording)
        if index is None:
            return recording
        if (recording, index) not in self._epochs:
            epoch = chosen_epochs(recording, [index])
            self._epochs[recording, index] = epoch
            self._metadata[epoch] = recording.annotations[index].columns
        return self._epochs[recording, index]

    def completed(self, number: int, trial: Trial) -> list[Trial]:
        """Add an epoched file's metadata to a row's trial. A row for a whole epoched file gives a trial an epoch.

        The table overrides the metadata, but for the subject of a file that holds several.
        """
        recording = trial.recording
        fields = {key: trial.fields[key] for key in _TRIAL_FIELDS if trial.fields[key]}
        metadata = self._metadata.get(recording)
        if metadata is not None:
            columns = {key: cell for key, cell in metadata.items() if key not in _TRIAL_FIELDS}
            session = fields.get("session") or metadata.get("session", "")
            stimulus = fields.get("stimulus") or metadata.get("stimulus", "")
            return [replace(trial, session=session, stimulus=stimulus, columns={**columns, **trial.columns})]
        if not recording.epoched or not self._untimed_rows(number):
            return [trial]
        if trial.baseline:
            note(f"{self._table}: a baseline is not used in a row for a whole epoched file. Add a column epoch.")
        if len({event.columns.get("subject") for event in recording.annotations}) > 1:
            note(f"{recording.name} holds several subjects, so its own names for them are used.")
            del fields["subject"]
        filled = {key: cell for key, cell in trial.columns.items() if cell}
        epochs = epoch_trials(recording, defaults={"subject": trial.subject}, given=filled | fields)
        return [replace(epoch, id=f"{trial.id}:{index}") for index, epoch in enumerate(epochs, 1)]

    def _epoch_index(self, number: int, recording: Recording) -> int | None:
        """Give the index of the epoch that a row means, or None if it means the whole file."""
        n_epochs = len(recording.annotations)
        cell = self._rows[number].get("epoch")
        if cell:
            last_epoch = self._first_epoch + n_epochs - 1
            if not cell.isdecimal() or not self._first_epoch <= int(cell) <= last_epoch:
                raise InputError(
                    f"the epoch is {cell!r}, but those of {recording.name} go from {self._first_epoch} to "
                    f"{last_epoch}. Correct it."
                )
            note(f"{self._table}: epochs are counted from {self._first_epoch}.")
            return int(cell) - self._first_epoch
        positions = self._untimed_rows(number)
        if len(positions) <= 1:
            return None
        if len(positions) != n_epochs:
            raise InputError(f"{recording.name} has {n_epochs} epochs and {len(positions)} rows. Add a column epoch.")
        note(f"{self._table}: the rows of an epoched file are taken for its epochs, in their order.")
        return positions[number]

    def _untimed_rows(self, number: int) -> Mapping[int, int]:
        """If a row gives no epoch or time, map all such rows of its file to their positions. Otherwise map none."""
        row = self._rows[number]
        positions = self._untimed.get((row["file"], row.get("variable", "")), {})
        return positions if number in positions else {}

    def _file(self, row: Mapping[str, str]) -> Recording:
        """Open a row's file. A failure is remembered too, and raised again for each row that names the file."""
        name = row["file"].replace("\\", "/")
        file = _locate(self._folder, name)
        variable = row.get("variable", "") if file.suffix.lower() in WITH_VARIABLES else ""
        if variable:
            name = f"{name}:{variable}"
        key = (file.resolve(), variable)
        if key not in self._opened:
            try:
                self._opened[key] = open_recording(file, name, self._hints, variable or None, self._sidecars)
            except InputError as error:
                self._opened[key] = error
        opened = self._opened[key]
        if isinstance(opened, InputError):
            raise InputError(str(opened))
        return opened


def _locate(folder: Path, name: str) -> Path:
    """Find a file that a table names. If it is missing, suggest those that differ only in case or extension."""
    # macOS stores accents apart from their letters.
    for file in (folder / name, folder / unicodedata.normalize("NFD", name)):
        try:
            if file.exists() or file.is_symlink():
                return file
        except OSError as error:
            raise InputError(f"{name[:80]!r} is not a usable path: {error.strerror}. Correct it.") from error
    file = folder / name
    neighbours = file.parent.iterdir() if file.parent.is_dir() else ()
    similar = [other.name for other in neighbours if file.name.lower() in (other.name.lower(), other.stem.lower())]
    remedy = f"Did you mean {listing(sorted(similar))}?" if similar else f"Paths are relative to {folder.absolute()}."
    raise InputError(f"{file} does not exist. {remedy}")
