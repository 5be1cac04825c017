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


class TableFiles:
    """Opens each file once. Rows go by their number in ``sheet``.

    A row of an epoched file means the one that its ``epoch`` names, or else all of them if it gives no time.
    """

    def __init__(self, table: str, sheet: Sheet, folder: Path, hints: Hints) -> None:
        self._table, self._rows, self._folder, self._hints = table, sheet.rows, folder, hints
        self._sidecars = Sidecars()
        self._opened: dict[tuple[Path, str], Recording | InputError] = {}
        self._epochs: dict[tuple[Recording, int], Recording] = {}
        self._metadata: dict[Recording, Mapping[str, str]] = {}
        self._first = 0 if any(row.get("epoch") == "0" for row in sheet.rows.values()) else 1
        self._untimed: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)  # each row's place among a file's
        for number, row in sheet.rows.items():
            if not any(row.get(name) for name in ("epoch", "onset", "duration")):
                own = self._untimed[row["file"], row.get("variable", "")]
                own[number] = len(own)

    def open(self, number: int) -> Recording:
        """Give a row's recording, or its epoch."""
        row = self._rows[number]
        recording = self._file(row)
        if not recording.epoched:
            return recording
        count, peers = len(recording.annotations), self._peers(number)
        if cell := row.get("epoch"):
            if not cell.isdecimal() or not 0 <= (index := int(cell) - self._first) < count:
                raise InputError(
                    f"the epoch is {cell!r}, but those of {recording.name} go from {self._first} to "
                    f"{count - 1 + self._first}. Correct it."
                )
            note(f"{self._table}: epochs are counted from {self._first}.")
        elif len(peers) <= 1:
            return recording
        elif len(peers) == count:
            note(f"{self._table}: the rows of an epoched file are taken for its epochs, in their order.")
            index = peers[number]
        else:
            raise InputError(f"{recording.name} has {count} epochs and {len(peers)} rows. Add a column epoch.")
        if (recording, index) not in self._epochs:
            own = self._epochs[recording, index] = chosen_epochs(recording, [index])
            self._metadata[own] = recording.annotations[index].columns
        return self._epochs[recording, index]

    def completed(self, number: int, trial: Trial) -> list[Trial]:
        """Add what an epoched file says itself. The table wins, unless one row stands for several subjects."""
        recording, given = trial.recording, {key: cell for key, cell in trial.columns.items() if cell}
        places = {key: trial.fields[key] for key in ("subject", "session", "stimulus") if trial.fields[key]}
        if (known := self._metadata.get(recording)) is not None:
            others = {key: cell for key, cell in known.items() if key not in ("subject", "session", "stimulus")}
            session, stimulus = (places.get(key) or known.get(key, "") for key in ("session", "stimulus"))
            return [replace(trial, session=session, stimulus=stimulus, columns={**others, **trial.columns})]
        if not recording.epoched or not self._peers(number):
            return [trial]
        if trial.baseline:
            note(f"{self._table}: a baseline is not used in a row for a whole epoched file. Add a column epoch.")
        if len({event.columns.get("subject") for event in recording.annotations}) > 1:
            note(f"{recording.name} holds several subjects, so its own names for them are used.")
            del places["subject"]
        own = epoch_trials(recording, defaults={"subject": trial.subject}, given=given | places)
        return [replace(each, id=f"{trial.id}:{index}") for index, each in enumerate(own, 1)]

    def _peers(self, number: int) -> Mapping[int, int]:
        own = self._untimed.get((self._rows[number]["file"], self._rows[number].get("variable", "")), {})
        return own if number in own else {}

    def _file(self, row: Mapping[str, str]) -> Recording:
        name = row["file"].replace("\\", "/")
        file = _locate(self._folder, name)
        variable = row.get("variable", "") if file.suffix.lower() in WITH_VARIABLES else ""
        if (key := (file.resolve(), variable)) not in self._opened:
            try:
                name = f"{name}:{variable}" if variable else name
                self._opened[key] = open_recording(file, name, self._hints, variable or None, self._sidecars)
            except InputError as error:
                self._opened[key] = error
        if isinstance(found := self._opened[key], InputError):
            raise InputError(str(found))
        return found


def _locate(folder: Path, name: str) -> Path:
    # macOS stores accents apart from their letters.
    for file in (folder / name, folder / unicodedata.normalize("NFD", name)):
        try:
            if file.exists() or file.is_symlink():
                return file
        except OSError as error:
            raise InputError(f"{name[:80]!r} is not a usable path: {error.strerror}. Correct it.") from error
    file = folder / name
    others = file.parent.iterdir() if file.parent.is_dir() else ()
    alike = [other.name for other in others if file.name.lower() in (other.name.lower(), other.stem.lower())]
    remedy = f"Did you mean {listing(sorted(alike))}?" if alike else f"Paths are relative to {folder.absolute()}."
    raise InputError(f"{file} does not exist. {remedy}")
