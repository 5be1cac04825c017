"""Compose a config outside Hydra's own main: for calls from Python, and for the members of an ensemble."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.version import VersionBase
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from emonet.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package. A checkout has it alongside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "train.yaml").is_file() else _PACKAGE.parent / "conf"

_ONE_AT_A_TIME = threading.Lock()


def compose(overrides: Sequence[str], folders: Sequence[str] = ()) -> DictConfig:
    """Give the config of ``emonet train`` with these overrides. Its interpolations are not yet resolved.

    ``folders`` hold the user's own options, beside those in conf/.
    """
    if folders:
        overrides = [search_path(folders), *overrides]
    try:
        with _own_hydra():
            return hydra.compose("train", list(overrides))
    except (HydraException, OmegaConfBaseException) as error:
        cause = str(error).partition("Config search path")[0]
        raise InputError(" ".join(cause.split())) from error


def search_path(folders: Sequence[str | Path]) -> str:
    """Give the override with which Hydra also looks for options in these folders."""
    quoted = (QuotedString(f"file://{folder}", Quote.single).with_quotes() for folder in folders)
    return f"hydra.searchpath=[{','.join(quoted)}]"


def is_group(key: str) -> bool:
    """Whether a key chooses among the files of a folder in conf/, as ``model`` and ``trainer`` do."""
    return key.isidentifier() and (CONF / key).is_dir()


def key_of(override: str) -> str:
    """Give the dotted key that an override such as ``+model.width=32`` sets."""
    return override.lstrip("+~").partition("=")[0]


def layout_of(path: Path) -> str:
    """Choose the option of ``data`` by looking at ``data.path``."""
    from emonet.data.datasets.layouts import detect  # --help need not wait for the readers

    if not path.exists():
        raise InputError(f"data.path={path}: no such file or folder. Check the path.")
    layout = detect(path)
    if not layout:
        raise InputError(f"data.path={path} is in no layout that emonet recognises. Name one, as in data=table.")
    return layout


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Hydra has one global instance. If the caller's own application holds it, it is set aside and put back."""
    with _ONE_AT_A_TIME:
        callers_hydra = GlobalHydra.instance().hydra
        callers_version = VersionBase.instance().getbase()
        GlobalHydra.instance().clear()
        try:
            with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
                yield
        finally:
            if callers_hydra is not None:
                GlobalHydra.instance().initialize(callers_hydra)
                VersionBase.instance().setbase(cast(Any, callers_version))
