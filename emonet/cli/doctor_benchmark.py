"""``emonet doctor --benchmark``: the CPU against the GPU, as a Markdown table. All data is simulated."""

import platform
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median

import torch
from torch import Tensor

from emonet.cli.doctor_runs import timed, timed_study
from emonet.errors import SweepFailed
from emonet.features import Covariance, differential_entropy

_SFREQ = 200
_N_CHANNELS = 62
_N_TRIALS = 15
_TRIAL_SECONDS = 240
_REPEATS = 3
_STUDY = ("data.n_subjects=8", "data.n_sessions=1", "data.n_trials=6")
_WARM_UP = ("data.n_subjects=3", "data.n_trials=6", "data.duration=4", "trainer.max_epochs=1")


def _features_seconds(features: Callable[[Tensor, float], Tensor], device: str) -> float:
    """Time the features of a session as a study computes them: trial by trial, to the device and back."""
    generator = torch.Generator().manual_seed(0)
    trial = 20 * torch.randn(_TRIAL_SECONDS, _N_CHANNELS, _SFREQ, generator=generator, device="cpu")

    def of_trials(count: int) -> None:
        for _ in range(count):
            features(trial.to(device), _SFREQ).cpu()

    of_trials(1)  # the first call loads kernels and plans its FFT
    return median(timed(partial(of_trials, _N_TRIALS), device)[0] for _ in range(_REPEATS))


def _study_seconds(settings: Sequence[str], device: str) -> float:
    """Time a cross-subject study from its signal to its scores. A tiny one loads the modules and kernels first."""
    timed_study([*_STUDY, *settings, *_WARM_UP], device)
    seconds, _ = timed_study([*_STUDY, *settings], device)
    return seconds


def _covariances(windows: Tensor, sfreq: float) -> Tensor:
    return Covariance()(windows, sfreq)


#: What each row of the table says, and a function that gives its seconds on a device.
WORK: dict[str, Callable[[str], float]] = {
    "Differential entropy: 1 hour of 62 channels": partial(_features_seconds, differential_entropy),
    "Covariances: 1 hour of 62 channels": partial(_features_seconds, _covariances),
    "A stack of networks: `hcnn`, 8 folds, 576 windows, 20 epochs": partial(
        _study_seconds, ["model=hcnn", "data.duration=12", "trainer.max_epochs=20"]
    ),
    "A stack of networks: `eegnet`, 8 folds, 192 windows, 2 epochs": partial(
        _study_seconds, ["model=eegnet", "data.duration=4", "trainer.max_epochs=2"]
    ),
    "Solvers: `tangent`, 8 folds, 192 windows": partial(_study_seconds, ["model=tangent", "data.duration=4"]),
}


def print_benchmark(system: Iterable[str], devices: Sequence[str]) -> None:
    """Print the lines that describe the ``system``, and a table. ``devices`` is "cpu", and then any GPU."""
    for line in [*system, f"{_processor()}, {torch.get_num_threads()} thread(s)"]:
        print(f"- {line}")
    header = ["Work, on simulated data", "CPU"]
    if len(devices) > 1:
        header += [f"{devices[1]} ({torch.cuda.get_device_name(devices[1])})", "Speed-up"]
    else:
        print("\nNo GPU is in use, so only the CPU is timed.")
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)

    failures = []
    for name, measure in WORK.items():
        times = []
        try:
            for device in devices:
                times.append(measure(device))
        except Exception as error:  # whatever it is, the other rows are still worth having
            failures.append(f"{name}, on {device}: {type(error).__name__}: {' '.join(str(error).split())[:300]}")
        cells = [name, *(f"{seconds:.3g} s" for seconds in times)]
        if len(times) > 1:
            cells.append(f"{times[0] / times[1]:.1f}×")
        cells += ["failed"] * (len(header) - len(cells))
        print(f"| {' | '.join(cells)} |", flush=True)
    if failures:
        raise SweepFailed("\n".join([f"{len(failures)} benchmark(s) failed.", *failures]))


def _processor() -> str:
    """Name the CPU. On Linux, ``platform`` gives only its architecture."""
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
