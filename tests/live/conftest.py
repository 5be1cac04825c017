import pytest

from tests.support import FEW_CHANNELS, TINY, train


@pytest.fixture(scope="session")
def checkpoint(tmp_path_factory):
    """A causal decoder with a memory, which a gap must not clear."""
    settings = ("model=logistic", "preprocess.causal=true", "adapt=running", "data.n_subjects=2")
    return train(tmp_path_factory.mktemp("causal") / "run", *TINY, FEW_CHANNELS, *settings).checkpoint("final")
