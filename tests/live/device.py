"""Simulated devices: real LSL outlets in another process, which takes a line of JSON for each command."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np


def signal(n_channels, n_times):
    """Give the first samples of what every device sends, in µV, shape (channels, times)."""
    return 20 * np.random.default_rng(0).standard_normal((n_times, n_channels)).astype(np.float32).T


class Devices:
    """``devices("open", key=...)`` calls that method of ``Outlets`` in the other process."""

    def __init__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen([sys.executable, __file__], text=True, **pipes)

    def start(self, command, **arguments):
        print(json.dumps([command, arguments]), file=self.process.stdin, flush=True)

    def finish(self):
        return json.loads(self.process.stdout.readline())

    def __call__(self, command, **arguments):
        self.start(command, **arguments)
        return self.finish()

    def stop(self):
        self.process.kill()
        self.process.communicate()


class Outlets:
    def __init__(self):
        if not Path(os.environ["LSLAPICFG"]).is_file():
            raise RuntimeError("Call keep_to_loopback first.")
        from mne_lsl import lsl

        self.lsl = lsl
        self.outlets = {}
        self.origin = lsl.local_clock()

    def open(self, key, name, channels, sfreq=200, unit="microvolts", labelled=True, dtype="float32"):
        """Open an outlet, and give the timestamp of sample 0."""
        info = self.lsl.StreamInfo(name, "EEG", len(channels), sfreq, dtype, "")
        if labelled:
            info.set_channel_names(channels)
        if unit:
            info.set_channel_units(unit)
        self.outlets[key] = self.lsl.StreamOutlet(info)
        return self.origin

    def send(self, key, start, stop, sfreq=200, scale=1.0):
        """Send the samples ``start:stop`` at once, stamped as if they had been recorded at ``sfreq``."""
        outlet = self.outlets[key]
        outlet.wait_for_consumers(60)
        samples = scale * signal(outlet.n_channels, stop)[:, start:]
        outlet.push_chunk(samples.T.copy(), self.origin + np.arange(start, stop) / sfreq)

    def play(self, key, seconds, chunk):
        """Send a signal in real time, ``chunk`` samples at once, each stamped with the time at which it was due."""

        outlet = self.outlets[key]
        samples = signal(outlet.n_channels, round(seconds * outlet.sfreq)).T.copy()
        outlet.wait_for_consumers(60)
        times = self.lsl.local_clock() + np.arange(len(samples)) / outlet.sfreq
        for start in range(0, len(samples), chunk):
            part = slice(start, start + chunk)
            time.sleep(max(times[part][-1] - self.lsl.local_clock(), 0))
            outlet.push_chunk(samples[part], times[part])

    def close(self, key=None):
        """Close one outlet, or all."""
        if key is None:
            self.outlets.clear()
        else:
            del self.outlets[key]


if __name__ == "__main__":
    outlets = Outlets()
    for line in sys.stdin:
        command, arguments = json.loads(line)
        print(json.dumps(getattr(outlets, command)(**arguments)), flush=True)
