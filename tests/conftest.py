from functools import cache
from pathlib import Path

import pytest
import torch
from hydra._internal.hydra import Hydra
from hypothesis import settings
from lightning.fabric.utilities import registry
from threadpoolctl import threadpool_limits

from emonet.cli.main import spare_the_collector
from tests.live.loopback import keep_to_loopback

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

torch.set_num_threads(1)  # the tensors are tiny, and threads that wait on a busy core are slow
spare_the_collector()

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings."""
    if not SHARED.is_dir():
        pytest.skip("the real recordings in ../shared/data are absent")
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EMONET_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def _lsl_on_loopback(tmp_path_factory):
    """For every test, so that none can search the network. No test module may import mne_lsl at its top."""
    keep_to_loopback(tmp_path_factory.mktemp("lsl"))


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """A fixture, since only the libraries that the tests have loaded can be limited."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def _one_composition():
    """Hydra composes each config an extra time to read hydra.mode, which none sets. That would take minutes here."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Hydra, "get_mode", lambda *args, **kwargs: None)
        yield


@pytest.fixture(scope="session", autouse=True)
def _one_search_for_plugins():
    """Each Trainer reads the metadata of all installed packages to find callbacks, and the tests make very many."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registry, "entry_points", cache(registry.entry_points))
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA GPU")
