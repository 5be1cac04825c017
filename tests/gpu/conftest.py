import sys

import pytest
import torch

from tests.gpu.pretend import TOOL, PretendGpu


@pytest.fixture(scope="session")
def gpu(tmp_path_factory):
    """The one ``PretendGpu`` that all tests share."""
    if not TOOL.is_file():
        pytest.skip("../shared/tools/pretend_cuda.py is absent")
    if sys.platform != "linux" or not torch.__version__.startswith("2.13.") or torch.backends.cuda.is_built():
        pytest.skip("pretend_cuda.py needs the CPU build of torch 2.13, on Linux")
    pretend = PretendGpu(tmp_path_factory.mktemp("gpu") / "log.txt")
    yield pretend
    pretend.close()
