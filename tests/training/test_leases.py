import subprocess
import sys
import tempfile
from collections import Counter

import pytest
import torch

from emonet import InputError
from emonet.runtime import resources
from emonet.runtime.devices import requested_devices
from emonet.runtime.leases import core_share

HOLDER = """
import sys, pathlib
from emonet.runtime.leases import lease
with lease(["0", "1"], pathlib.Path(sys.argv[1])) as index:
    print(index, flush=True)
    sys.stdin.read()
"""


def test_parallel_processes_spread_over_the_devices_and_a_killed_one_frees_its_place(tmp_path):
    def start():
        holders.append(subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], stdin=-1, stdout=-1, text=True))
        return holders[-1]

    holders = []
    try:
        leased = [int(holder.stdout.readline()) for holder in [start() for _ in range(4)]]
        assert Counter(leased) == {0: 2, 1: 2}
        for holder, index in zip(holders, leased, strict=True):
            if index == 1:
                holder.kill()
                holder.wait()
        assert int(start().stdout.readline()) == 1
    finally:
        for holder in holders:
            holder.kill()
            holder.communicate()


def test_parallel_jobs_get_their_own_gpu_and_a_share_of_the_threads(monkeypatch):
    monkeypatch.setattr(resources, "visible_gpus", lambda: ["4", "7"])
    trainer, before = {"accelerator": "auto", "devices": 1}, torch.get_num_threads()
    with resources.job_resources(trainer, 4) as (first, sharers), resources.job_resources(trainer, 4) as (second, _):
        assert (first["devices"], second["devices"], sharers) == ([0], [1], 2)
        assert torch.get_num_threads() == core_share(4)
    assert torch.get_num_threads() == before


def test_jobs_spread_without_a_home_folder_and_run_without_any_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(resources, "visible_gpus", lambda: ["0", "1"])
    (tmp_path / "file").touch()
    monkeypatch.setenv("EMONET_CACHE", str(tmp_path / "file" / "cache"))

    def two_jobs():
        trainer = {"accelerator": "auto", "devices": 1}
        with resources.job_resources(trainer, 1) as (first, _), resources.job_resources(trainer, 1) as (second, _):
            return first["devices"], second["devices"]

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert two_jobs() == ([0], [1])
    assert not caplog.text
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "file"))
    assert two_jobs() == ([0], [0])
    assert "Set EMONET_CACHE" in caplog.text


@pytest.mark.parametrize(("wanted", "rank", "expected"), [(1, 0, [1]), (3, 0, [1]), (3, 2, [3])])
def test_a_process_starts_cuda_on_its_own_gpu_alone(wanted, rank, expected, monkeypatch):
    tried = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_rank", lambda: rank)
    monkeypatch.setattr("emonet.runtime.devices.gpu_fault", tried.append)
    with resources.job_resources({"devices": 1}, 1), resources.job_resources({"devices": wanted}, 1) as (options, _):
        assert len(requested_devices(options)) == wanted
    assert tried == expected


@pytest.mark.parametrize(
    ("gpus", "options", "expected"),
    [
        (0, {}, ["cpu"]),
        (0, {"devices": 2}, ["cpu", "cpu"]),
        (2, {}, ["cuda:0"]),
        (2, {"accelerator": "cpu"}, ["cpu"]),
        (2, {"devices": -1}, ["cuda:0", "cuda:1"]),
        (2, {"accelerator": "gpu", "devices": [1]}, ["cuda:1"]),
        (0, {"accelerator": "gpu"}, "asks for a GPU.*trainer=cpu"),
        (0, {"accelerator": "mps"}, "MPS.*float64"),
        (2, {"devices": [2]}, r"only \[0, 1\]"),
    ],
)
def test_which_devices_a_trainer_gets(gpus, options, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr("emonet.runtime.devices.gpu_fault", lambda index: "")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            requested_devices(options)
    else:
        assert list(map(str, requested_devices(options))) == expected
