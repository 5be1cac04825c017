"""Compose a config outside Hydra's own main: for calls from Python, and for the members of an ensemble."""

from collections.abc import Sequence

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, open_dict
from omegaconf.errors import OmegaConfBaseException

from emonet.cli.launch import CONF
from emonet.errors import InputError


def compose(overrides: Sequence[str]) -> DictConfig:
    """``hydra.compose`` needs Hydra's one global instance, which the caller's own application may hold."""
    setup_globals()
    try:
        loader = ConfigLoaderImpl(create_config_search_path(f"file://{CONF}"))
        composed = loader.load_configuration("train", list(overrides), RunMode.RUN, from_shell=False)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(" ".join(str(error).partition("Config search path")[0].split())) from error
    with open_dict(composed):
        del composed["hydra"]
    return composed
