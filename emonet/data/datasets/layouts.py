"""Tell what a path holds, by the name of its option in conf/data."""

from collections.abc import Callable
from pathlib import Path

from emonet.data.datasets import amigos, deap, deap_bdf, dreamer, faced, faced_bids, mahnob, seed, seed_v
from emonet.data.datasets.bids import find_bids_files, read_bids
from emonet.data.datasets.download import find
from emonet.data.datasets.folder import holds_recordings, read_recordings
from emonet.data.table import find_tables, is_table, read_table
from emonet.data.trial import Dataset

READERS: dict[str, Callable[..., Dataset]] = {
    "table": read_table,
    "bids": read_bids,
    "recordings": read_recordings,
    "seed": seed.read_seed,
    "seed_iv": seed.read_seed_iv,
    "seed_v": seed_v.read_seed_v,
    "deap": deap.read_deap,
    "deap_bdf": deap_bdf.read_deap_bdf,
    "mahnob": mahnob.read_mahnob,
    "dreamer": dreamer.read_dreamer,
    "amigos": amigos.read_amigos,
    "faced": faced.read_faced,
}

#: The differential entropy that a data set ships, which ``features=stored`` reads unless told otherwise.
USUAL_FEATURES = {"seed": "de_LDS", "seed_iv": "de_LDS", "seed_v": "de", "faced": "de"}


def detect(path: Path) -> str | None:
    """Give the key in ``READERS`` for a file or folder, or None. A damaged MATLAB file raises ``InputError``."""
    path = path.expanduser()
    if not path.exists():
        return None
    if is_table(path) or any(table.stem.lower() == "trials" for table in find_tables(path)):
        return "table"
    if faced_bids.holds_faced_bids(path):
        return "faced"
    if find_bids_files(path):
        return "bids"
    data_set = _public_data_set(path)
    if data_set:
        return data_set
    if find_tables(path):
        return "table"
    return "recordings" if holds_recordings(path) else None


def _public_data_set(path: Path) -> str | None:
    """Recognise a download by the names of its files, and by their content where a lab could use the same names."""
    seed_files = find(path, seed.FILE)
    release = seed.release_of(seed_files[0]) if seed_files else None
    if release:
        return release
    if deap.holds_deap(path):
        return "deap"
    if deap_bdf.holds_deap_bdf(path):
        return "deap_bdf"
    if find(path, mahnob.FILE):
        return "mahnob"
    if find(path, dreamer.FILE):
        return "dreamer"
    if seed_v.holds_seed_v(path):
        return "seed_v"
    if find(path, amigos.FILE):
        return "amigos"
    if faced.holds_faced(path):
        return "faced"
    return None
