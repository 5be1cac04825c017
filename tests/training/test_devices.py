"""Choosing a device, its precision and its limits, with stand-ins for what this machine lacks."""

import os
import subprocess
import sys
from operator import attrgetter
from types import SimpleNamespace

import pytest
import torch

from emonet import InputError
from emonet.runtime import cgroups, devices
from emonet.runtime.devices import requested_devices
from emonet.runtime.leases import core_share
from emonet.runtime.precision import full_precision, readable_matmul_precision, without_tf32
from emonet.runtime.resources import job_resources
from emonet.training.solver import solver_device

OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 11040)"
GPU = torch.device("cuda", 0)


@pytest.fixture
def old_driver(monkeypatch):
    def start():
        raise RuntimeError(f"{OLD_DRIVER}. Please update your GPU driver.")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", lambda *args, **kwargs: start())
    devices.gpu_fault.cache_clear()
    yield
    devices.gpu_fault.cache_clear()


def test_auto_leaves_a_gpu_that_cannot_compute_and_says_why(old_driver, caplog):
    with job_resources({"accelerator": "auto", "devices": 1}, 1) as (options, _):
        assert requested_devices(options) == [torch.device("cpu")]
    assert f"{OLD_DRIVER}. This runs on the CPU" in caplog.text
    with pytest.raises(InputError, match=r"too old.*trainer=cpu"):
        requested_devices({"accelerator": "gpu"})


@pytest.mark.parametrize(
    ("accelerator", "windows", "kind"), [("auto", 500, "cpu"), ("auto", 40_000, "cuda"), ("gpu", 500, "cuda")]
)
def test_a_solver_takes_the_gpu_for_much_work_or_when_told(accelerator, windows, kind):
    setup = SimpleNamespace(x=torch.empty(0, 62, 5), device=GPU, trainer={"accelerator": accelerator})
    assert solver_device([SimpleNamespace(rows=torch.arange(windows))], setup).type == kind


SWITCHES = ("cuda.matmul", "cudnn.conv", "cudnn.rnn", "mkldnn.matmul")
USERS_SETTINGS = {
    "defaults": lambda: None,
    "older, medium": lambda: torch.set_float32_matmul_precision("medium"),
    "older, products": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "older, no cuDNN": lambda: setattr(torch.backends.cudnn, "allow_tf32", False),
    "newer, all": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    "newer, products": lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    "newer, no convolutions": lambda: setattr(torch.backends.cudnn.conv, "fp32_precision", "ieee"),
    "newer, CPU": lambda: setattr(torch.backends.mkldnn.matmul, "fp32_precision", "bf16"),
}


@pytest.fixture(params=USERS_SETTINGS)
def users_precision(request):
    if not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("needs the precision API of torch 2.9")
    USERS_SETTINGS[request.param]()
    yield
    torch.backends.fp32_precision = "none"
    torch.set_float32_matmul_precision("highest")
    torch.backends.cudnn.allow_tf32 = True
    torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"


def newer_switches():
    return [attrgetter(name)(torch.backends).fp32_precision for name in SWITCHES]


def older_flags():
    backends = torch.backends
    flags = []
    for read in (
        torch.get_float32_matmul_precision,
        lambda: backends.cuda.matmul.allow_tf32,
        lambda: backends.cudnn.allow_tf32,
    ):
        try:
            flags.append(read())
        except RuntimeError:
            flags.append("raises")
    return flags


@pytest.mark.usefixtures("users_precision")
def test_tf32_is_off_in_both_apis_and_the_users_settings_come_back():
    before = newer_switches(), older_flags()
    with without_tf32(GPU):
        with without_tf32(GPU):
            pass
        assert not {"tf32", "bf16"} & set(newer_switches())
        assert older_flags() == ["highest", False, False]
    assert (newer_switches(), older_flags()) == before
    with full_precision(torch.empty(0)):
        assert torch.backends.mkldnn.matmul.fp32_precision in ("ieee", "none")
    assert (newer_switches(), older_flags()) == before


@pytest.mark.usefixtures("users_precision")
def test_lightning_can_read_the_precision_whichever_api_set_it():
    switches = newer_switches()
    flags = older_flags()
    with readable_matmul_precision():
        assert older_flags()[0] != "raises"
        assert newer_switches() == switches
    assert (newer_switches(), older_flags()) == (switches, flags)


@pytest.mark.parametrize(("version", "is_too_late"), [("2.9.1+cu128", True), ("2.10.0", False)])
def test_determinism_starts_with_the_job_and_ends_with_it(version, is_too_late, monkeypatch, caplog):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)(version))
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    with job_resources({"accelerator": "cpu", "deterministic": True}, 1):
        assert os.environ["CUBLAS_WORKSPACE_CONFIG"] == ":4096:8"
        torch.use_deterministic_algorithms(True)  # as Lightning does
    assert not torch.are_deterministic_algorithms_enabled()
    assert ("before Python starts" in caplog.text) == is_too_late


VERSION_2 = {
    "own": "0::/job/step\n",
    "job/memory.max": "1000\n",
    "job/memory.current": "700\n",
    "job/memory.stat": "anon 500\nactive_file 50\ninactive_file 150\n",
    "job/cpu.max": "150000 100000\n",
    "job/step/memory.max": "max\n",
    "job/step/cpu.max": "max 100000\n",
}
VERSION_1 = {
    "own": "4:memory:/job/step\n2:cpu,cpuacct:/job\n1:name=systemd:/\n",
    "memory/job/memory.limit_in_bytes": "1000\n",
    "memory/job/memory.usage_in_bytes": "700\n",
    "memory/job/memory.stat": "inactive_file 1\ntotal_active_file 50\ntotal_inactive_file 150\n",
    "cpu,cpuacct/job/cpu.cfs_quota_us": "150000\n",
    "cpu,cpuacct/job/cpu.cfs_period_us": "100000\n",
    "cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
    "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_memory_and_threads_keep_to_the_cgroup_of_the_job(files, tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    assert devices.free_memory(torch.device("cpu")) > 1e6
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (devices.free_memory(torch.device("cpu")), cgroups.core_quota(), core_share(1)) == (500, 1.5, 1)


def test_threads_keep_to_what_slurm_granted(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert core_share(1) == 1


@pytest.mark.parametrize(("own", "expected"), [({}, "PASSIVE"), ({"OMP_WAIT_POLICY": "ACTIVE"}, "ACTIVE")])
def test_threads_sleep_while_they_wait_unless_the_user_says_otherwise(own, expected):
    code = "import emonet, os, sys; print(os.environ['OMP_WAIT_POLICY'], 'torch' in sys.modules)"
    env = {key: value for key, value in os.environ.items() if key != "OMP_WAIT_POLICY"} | own
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True).split() == [expected, "False"]
