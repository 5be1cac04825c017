"""``emonet live`` with a causal HCNN on 62 channels at 1,000 Hz: its delay, its share of a core, and its memory."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import torch

import emonet
from benchmarks.inference import EMONET, SMALL_RUN, call
from benchmarks.timing import Result
from emonet.data.channels.montage import CAP_CHANNELS
from emonet.live import lsl
from emonet.live.session import Session
from emonet.live.source import Chunk
from emonet.notes import muted_notes
from tests.live.device import Devices, signal
from tests.live.loopback import keep_to_loopback

SFREQ = 1000
SECONDS = 80
STEP = 0.25  # seconds between rows
TRAINING = (f"data.sfreq={SFREQ}", "data.n_trials=6", "data.duration=4", "new_stimuli=false")
DECODER = ("preprocess.causal=true", "adapt=running", f"window.step={STEP}")


class Hour:
    """A source that gives an hour of noise as fast as it is taken, and loses some samples each minute."""

    name = "An hour"
    sfreq = float(SFREQ)
    is_stalled = False
    has_ended = False

    def __init__(self) -> None:
        self.channels = list(CAP_CHANNELS)
        self.second = 0
        self._minute = np.split(signal(len(CAP_CHANNELS), 60 * SFREQ), 60, axis=1)

    def pull(self, n_awaited: int) -> list[Chunk]:
        n_lost = 20 if self.second % 60 == 59 else 0
        timestamps = self.second + np.arange(SFREQ) / SFREQ
        chunk = Chunk(self._minute[self.second % 60][:, n_lost:], timestamps[n_lost:], n_lost)
        self.second += 1
        self.has_ended = self.second == 3600
        return [chunk]


def through_lsl(checkpoint: Path, out: Path) -> tuple[np.ndarray, float]:
    """Give each row's seconds from its last sample to a reader of ``--outlet``, and the command's share of a core.

    The device, the command and the reader are three processes. The first 5 s, in which they connect, do not count.
    """
    devices = Devices()
    devices("open", key="cap", name="cap", channels=list(CAP_CHANNELS), sfreq=SFREQ)
    devices.start("play", key="cap", seconds=SECONDS + 20, chunk=10)
    command = psutil.Popen(
        [*EMONET, "live", checkpoint, "--stream=cap", "--outlet=mood", f"--out={out}"], stderr=subprocess.DEVNULL
    )
    try:
        reader = lsl.library().StreamInlet(lsl.find_stream("mood", attempts=120))
        reader.open_stream(30)
        for _ in range(round(5 / STEP)):
            reader.pull_sample(30)
        command.cpu_percent()
        delays = []
        for _ in range(round(SECONDS / STEP)):
            _, timestamp = reader.pull_sample(30)
            delays.append(lsl.library().local_clock() - timestamp)
        return np.array(delays), command.cpu_percent() / 100
    finally:
        command.kill()
        command.wait()
        devices.stop()


def memory_by_minute(checkpoint: Path) -> dict[int, float]:
    """Give the resident memory in MB in each minute of a simulated hour, with one row a second."""
    decoder = emonet.load(checkpoint)
    decoder.frontend.window.step = None
    source = Hour()
    memory = {}
    with muted_notes():
        for _ in Session(decoder, source).run():
            memory[source.second // 60] = psutil.Process().memory_info().rss / 1e6
    return memory


def run(device: torch.device) -> Iterator[Result]:
    torch.set_num_threads(1)  # as the command does, which always runs on the CPU
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        keep_to_loopback(folder)
        call(*EMONET, "train", *SMALL_RUN, *TRAINING, *DECODER, f"out={folder}/run")
        checkpoint = folder / "run" / "checkpoints" / "final.ckpt"

        delays, share = through_lsl(checkpoint, folder / "rows.csv")
        detail = f"Of {len(delays)} rows, the median is {np.median(delays):.3f} s and the longest {delays.max():.3f} s."
        yield Result("Last sample to row, 99th percentile", np.quantile(delays, 0.99), "the budget", 0.05, detail)

        memory = memory_by_minute(checkpoint)
        detail = f"Memory is {memory[5]:.0f}, {memory[30]:.0f} and {memory[60]:.0f} MB after 5, 30 and 60 minutes."
        yield Result(f"CPU time a second, at {1 / STEP:g} rows a second", share, "the budget", 0.25, detail)
