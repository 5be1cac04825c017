"""``emonet doctor``: what is installed, and whether every model works on it."""

import argparse
import os
import platform
import sys
from collections.abc import Iterator, Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import emonet
from emonet.config.composing import CONF, compose
from emonet.errors import SweepFailed, check_choice, listing

_LIBRARIES = ("torch", "lightning", "hydra-core", "mne", "numpy", "scipy", "pandas", "scikit-learn")
_TOLERANCE = 0.02  # mean difference of probabilities; rounding grows as a model trains
_STUDY = (
    *("data.n_subjects=3", "data.n_sessions=1", "data.n_trials=6", "data.duration=4"),
    *("data.picks=[F7,F8,F3,F4,T7,T8,O1,O2]", "protocol=fixed", "validation.use=0"),
    "trainer.max_epochs=2",
)
# What points each kind of features at the simulated scalp EEG.
_FEATURES = {
    "electrodes": ("features.electrodes=[F7,F8,T7]", "features.segment=0.25"),
    "rate": ("features.bands=[14,50]", "features.rate=5", "per_band=false"),
    "before": ("features.bands=[14,50]", "features.before=0", "features.mains=null"),
}
# For the models that have these settings: small, and with no draws that differ between devices.
_SMALL = {"dropout": 0, "restarts": 2, "max_iter": 20, "n_filters": 2, "n_latents": 1}


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="emonet doctor",
        description="List versions and devices, and train every model on a tiny simulated study. On a GPU, each is "
        "compared with the CPU. Exits with 1 if a model fails or disagrees.",
    )
    parser.add_argument("models", nargs="*", metavar="MODEL", help="options of model (default: all)")
    parser.add_argument("--device", default="auto", help="auto (default), cpu, cuda or cuda:N")
    parser.add_argument(
        "--benchmark", action="store_true", help="time the CPU against the GPU instead, as a table to paste"
    )
    flags = parser.parse_args(argv)
    if flags.benchmark:
        if flags.models:
            parser.error("--benchmark times fixed pieces of work, and takes no MODEL")
        from emonet.cli.doctor_benchmark import print_benchmark

        print_benchmark(_system(), _devices(flags.device))
        return
    known = [path.stem for path in sorted((CONF / "model").glob("*.yaml")) if "_target_: ???" not in path.read_text()]
    for name in flags.models:
        check_choice("MODEL", name, known)
    print(*_system(), sep="\n", flush=True)
    devices = _devices(flags.device)
    print(f"Training on {' and '.join(devices)}")
    print(f"\n{'model':<18}" + "".join(f"{device:>9}" for device in devices) + "  result", flush=True)
    failed = [name for name in flags.models or known if not _examine(name, devices)]
    if failed:
        raise SweepFailed(f"{len(failed)} model(s) failed or disagree with the CPU: {listing(failed, len(failed))}.")
    print("\nAll models agree with the CPU." if len(devices) > 1 else "\nAll models run. No GPU was compared.")


def _system() -> Iterator[str]:
    # Imported here and below, so that --help need not wait for torch.
    import torch

    from emonet.runtime.devices import NO_MPS, free_memory, gpu_fault
    from emonet.runtime.leases import core_share

    yield f"emonet {emonet.__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield ", ".join(f"{name} {_version(name)}" for name in _LIBRARIES)
    free = free_memory(torch.device("cpu")) / 1e9
    policy = os.environ.get("OMP_WAIT_POLICY")
    yield f"cpu: {core_share(1)} of {os.cpu_count()} cores, {free:.1f} GB free, OMP_WAIT_POLICY={policy}"
    yield f"CUDA: {torch.version.cuda or 'not in this build of torch'}, {torch.cuda.device_count()} GPU(s)"
    if torch.backends.mps.is_available():
        yield NO_MPS
    for index in range(torch.cuda.device_count()):
        if fault := gpu_fault(index):
            yield f"cuda:{index}: cannot be used: {fault}"
        else:
            free = free_memory(torch.device("cuda", index)) / 1e9
            yield f"cuda:{index}: {torch.cuda.get_device_name(index)}, {free:.1f} GB free"


def _version(name: str) -> str:
    try:
        return sys.modules[name].__version__ if name == "torch" else version(name)  # only that names the build
    except PackageNotFoundError:
        return "missing"


def _devices(name: str) -> list[str]:
    """Give the CPU, and then the chosen device if it is another."""
    from emonet.runtime.devices import requested_devices

    kind, _, index = name.partition(":")
    check_choice("--device", kind if index.isdecimal() else name, ("auto", "cpu", "cuda", "mps"))
    options = {"accelerator": kind, "devices": [int(index)] if index and kind == "cuda" else 1}
    device = requested_devices(options)[0]
    return list(dict.fromkeys(["cpu", str(device)]))


def _examine(name: str, devices: Sequence[str]) -> bool:
    """Print a model's line, and say whether all is well."""
    import numpy as np

    times, found = [], []
    try:
        for device in devices:
            seconds, probabilities = _train(name, device)
            times.append(f"{seconds:.1f} s")
            found.append(probabilities)
        difference = np.abs(found[-1] - found[0]).mean()
        if not np.isfinite(difference):
            result = "FAILED: its predictions are not finite"
        else:
            result = "ok" if difference <= _TOLERANCE else "DISAGREES"
            if len(devices) > 1:
                result += f", differs by {difference:.1g}"
    except Exception as error:  # whatever it is, the other models are still worth trying
        result = f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}"
    times += ["-"] * (len(devices) - len(times))
    print(f"{name:<18}" + "".join(f"{each:>9}" for each in times) + f"  {result}", flush=True)
    return result.startswith("ok")


def _train(name: str, device: str) -> tuple[float, Any]:
    """Give the seconds of a whole run, and its held-out probabilities (windows, classes)."""
    from emonet.cli.doctor_runs import timed_study

    usual = compose([f"model={name}"])
    overrides = [f"model={name}", *_STUDY]
    for setting, for_features in _FEATURES.items():
        if setting in usual.get("features", ()):
            overrides += for_features
            break
    overrides += [f"model.{key}={value}" for key, value in _SMALL.items() if key in usual.model]
    if "members" in usual.model:  # they are weighed on held-out trials
        overrides.remove("validation.use=0")
    seconds, result = timed_study(overrides, device)
    return seconds, result.predictions.filter(regex="^p_").to_numpy(float)
