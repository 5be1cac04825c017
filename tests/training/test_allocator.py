"""The command line's setting of the allocator."""

import os
import platform
import subprocess
import sys

import pytest

COUNT_FAULTS = """
import resource
from emonet.runtime.allocator import reuse_freed_memory

reuse_freed_memory()
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(20):
    pieces = [bytearray(1 << 20) for _ in range(8)]
    del pieces
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


def page_faults(**environment):
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("MALLOC_", "GLIBC_"))}
    return int(subprocess.check_output([sys.executable, "-c", COUNT_FAULTS], env=plain | environment))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_freed_memory_is_used_again_unless_the_user_has_tuned_the_allocator():
    assert 5 * page_faults() < page_faults(MALLOC_TRIM_THRESHOLD_="131072")
