"""Where a computation can run, and how much room it has there."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import psutil
import torch

from emonet.errors import InputError, check_choice, check_count
from emonet.notes import note
from emonet.runtime.cgroups import memory_left

NO_MPS = "Apple's MPS is not used: it lacks float64, which features and solvers need"


def usable_device(name: str | torch.device) -> torch.device:
    """Return the device ``name``. Raise ``InputError`` if torch cannot put a tensor on it."""
    try:
        device = torch.device(name)
        torch.empty(0, device=device)
    except (AssertionError, ImportError, RuntimeError) as error:
        raise InputError(
            f"The device {str(name)!r} cannot be used: {str(error).splitlines()[0][:120]}. "
            "Use cpu, or install a build of torch that sees your GPU."
        ) from error
    return device


def describe(devices: Sequence[torch.device]) -> str:
    """Name the devices of a run, for a message."""
    if devices[0].type == "cuda":
        return ", ".join(f"{device} ({torch.cuda.get_device_name(device)})" for device in devices)
    if len(devices) > 1:
        return f"the CPU in {len(devices)} processes"
    return "the CPU"


@cache
def gpu_fault(index: int) -> str:
    """Say why a GPU that torch lists cannot compute, if so.

    Lightning has torch list GPUs without starting CUDA, so an old driver or an unsupported card shows only on use.
    """
    try:
        torch.ones(2, device=f"cuda:{index}").sum().item()
    except (AssertionError, RuntimeError, torch.cuda.DeferredCudaCallError) as error:
        first_line = str(error).strip().partition("\n")[0]
        first_sentence = first_line.partition(". ")[0].rstrip(".")
        return first_sentence or type(error).__name__
    return ""


@contextmanager
def memory_advice() -> Iterator[None]:
    """Turn a GPU's lack of memory into an ``InputError`` that says what to change."""
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise InputError(
            "The GPU ran out of memory. Run fewer jobs on it at once, use fewer windows or channels, or use "
            "trainer=cpu. Finished folds are kept."
        ) from error


def free_memory(device: torch.device) -> int:
    """Give the bytes that are free on a device, within the limit of a job or a container."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return int(min(psutil.virtual_memory().available, memory_left()))


def requested_devices(options: Mapping[str, Any]) -> list[torch.device]:
    """Resolve a Trainer's ``accelerator`` and ``devices``. On the CPU, each device is a process.

    If a GPU turns out not to work and the user did not ask for one, the CPU takes its place, with a note.
    """
    devices = _listed_devices(options)
    # Trying a GPU opens a CUDA context, which takes memory there. So each process tries only its own.
    own = devices[_rank() % len(devices)]
    cause = gpu_fault(own.index) if own.type == "cuda" else ""
    if not cause:
        return devices
    fault = f"torch {torch.__version__} cannot use the GPU {own}: {cause}."
    if not is_automatic(options):
        raise InputError(f"{fault} Use trainer=cpu, or check the driver and the build of torch.")
    note(f"{fault} This runs on the CPU instead.")
    return [torch.device("cpu")] * len(devices)


def _rank() -> int:
    """Give this process's rank under DDP, or 0."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_rank()
    return 0


def is_automatic(options: Mapping[str, Any]) -> bool:
    """Whether a Trainer's options leave the choice of the accelerator open."""
    return options.get("accelerator", "auto") == "auto"


def _listed_devices(options: Mapping[str, Any]) -> list[torch.device]:
    accelerator = options.get("accelerator", "auto")
    devices = options.get("devices", 1)
    if accelerator == "mps":
        raise InputError(f"trainer.accelerator is mps, but {NO_MPS}. Use trainer=cpu.")
    check_choice("trainer.accelerator", accelerator, ("auto", "cpu", "gpu", "cuda"))
    n_gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    names_gpus = isinstance(devices, list)
    if accelerator == "cpu" or (accelerator == "auto" and not n_gpus and not names_gpus):
        return [torch.device("cpu")] * _device_count(devices, available=1)
    indices = devices if names_gpus else list(range(_device_count(devices, available=max(n_gpus, 1))))
    return _gpus(indices, n_gpus)


def _device_count(devices: Any, available: int) -> int:
    """Read ``trainer.devices`` as a number. "auto" and -1 mean all that are available."""
    if devices in ("auto", -1):
        return available
    check_count("trainer.devices", devices)
    return devices


def _gpus(indices: list[int], n_gpus: int) -> list[torch.device]:
    if not n_gpus:
        cause = "sees no GPU" if torch.version.cuda else "was built without CUDA"
        raise InputError(
            f"The trainer asks for a GPU, but torch {torch.__version__} {cause}. "
            "Use trainer=cpu, or check the driver, CUDA_VISIBLE_DEVICES and the build of torch."
        )
    if not indices or any(index not in range(n_gpus) for index in indices):
        raise InputError(f"trainer.devices asks for the GPUs {indices}, but there are only {list(range(n_gpus))}.")
    return [torch.device("cuda", index) for index in indices]
