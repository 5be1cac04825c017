import errno
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from emonet.features.frontend import cache, rows
from emonet.features.frontend.pipeline import Extractor
from tests.support import TINY, train, write_raw, write_study

FAST = ("model=knn", "validation.use=0")


@pytest.fixture
def extractions(monkeypatch):
    calls, extract = [], Extractor.extract
    monkeypatch.setattr(Extractor, "extract", lambda *args, **kwargs: calls.append(1) or extract(*args, **kwargs))
    return calls


def test_another_model_reuses_the_features_and_gets_the_uncached_result(tmp_path, extractions):
    settings = (*write_study(tmp_path / "data"), f"cache={tmp_path / 'cache'}")
    train(tmp_path / "first", *settings, "model=svm", "adapt=subject")  # which recentres its features in place
    second = train(tmp_path / "second", *settings, *FAST)
    assert len(extractions) == 18
    pd.testing.assert_frame_equal(
        second.predictions, train(tmp_path / "third", *settings, *FAST, "cache=false").predictions
    )


@pytest.mark.parametrize(
    "change",
    [
        "preprocess.l_freq=2",
        "preprocess.reference=average",
        "preprocess.reject=900",
        "window.step=0.5",
        "features.bands=beta",
        "features.n_fft=200",
        "data.picks=[Cz,Fz]",
        "data.effect=0",
        "data.drift=0",
    ],
)
def test_every_setting_that_matters_is_in_the_key(change, tmp_path, extractions):
    train(tmp_path / "first", *TINY, *FAST)
    extractions.clear()
    train(tmp_path / "second", *TINY, *FAST, change)
    assert len(extractions) == 18


def test_a_rewritten_file_is_read_again_even_with_its_old_size_and_date(tmp_path):
    data = write_study(tmp_path / "data")
    first, file = train(tmp_path / "first", *data, *FAST), min((tmp_path / "data").glob("*.fif"))
    before = file.stat()
    write_raw(file, 30 * np.random.default_rng(0).normal(size=(8, 800)))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert file.stat().st_size == before.st_size
    assert train(tmp_path / "second", *data, *FAST).results["fingerprint"] != first.results["fingerprint"]


def ramp(writers):
    store = writers[0].add
    store(torch.arange(6.0).view(3, 2))
    store(torch.arange(6.0, 8.0).view(1, 2))
    return {"fact": 1}


@pytest.mark.parametrize("suffix", ["bin", "json"])
@pytest.mark.parametrize(
    "damage", [lambda data: data[:-3], lambda data: b"", lambda data: data.replace(b"1", b"2").replace(b"@", b"A")]
)
def test_a_damaged_entry_is_rebuilt(suffix, damage, tmp_path):
    cache.cached(tmp_path, "key", ramp)
    (file,) = tmp_path.glob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    (x,), facts = cache.cached(tmp_path, "key", ramp)
    assert (x.flatten().tolist(), facts) == (list(range(8)), {"fact": 1})


def test_an_interrupted_entry_leaves_nothing(tmp_path):
    def interrupted(writers):
        writers[0].add(torch.ones(3, 2))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cache.cached(tmp_path, "key", interrupted)
    assert {path.suffix for path in tmp_path.iterdir()} <= {".lock"}


def test_a_cache_on_a_full_disk_is_done_without(tmp_path, monkeypatch, caplog):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert cache.cached(tmp_path, "key", ramp)[0][0].shape == (4, 2)
    assert "No space left" in caplog.text


def test_the_least_recently_used_entries_go_when_it_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 70)
    computed = []
    for key in "abacab":
        cache.cached(tmp_path, key, lambda writers, key=key: computed.append(key) or ramp(writers))
        for path in tmp_path.glob("*.bin"):  # file times are too coarse to tell these calls apart
            os.utime(path, (0, path.stat().st_mtime - 10))
    assert computed == list("abcb")


def test_an_entry_in_use_stays_while_others_go(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 1)
    monkeypatch.setattr(rows, "MOST_IN_MEMORY", 1)  # so that each read opens the file again
    (x,), _ = cache.cached(tmp_path, "in use", ramp)
    for key in "ab":
        cache.cached(tmp_path, key, ramp)
    assert x[:].flatten().tolist() == list(range(8))
    assert len(list(tmp_path.glob("*.bin"))) == 2
    del x
    cache.cached(tmp_path, "c", ramp)
    assert len(list(tmp_path.glob("*.bin"))) == 1
    assert not list(tmp_path.glob("*.reader"))


def test_another_process_keeps_its_entry_until_it_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 1)
    cache.cached(tmp_path, "theirs", ramp)
    (index,) = tmp_path.glob("*.json")
    code = "import filelock, sys\nwith filelock.FileLock(sys.argv[1]): print(flush=True); sys.stdin.read()"
    command = [sys.executable, "-c", code, index.with_suffix(".other.reader")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader:
        reader.stdout.readline()
        cache.cached(tmp_path, "a", ramp)
        assert index.exists()
        reader.kill()
    cache.cached(tmp_path, "b", ramp)
    assert not index.exists()
