"""Train networks in stacks that fit the memory."""

import gc
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from copy import deepcopy
from typing import cast

import torch
from torch import Tensor

from emonet.errors import InputError
from emonet.models.base import Network
from emonet.models.networks.keyed_random import KeyedRandom, draw_keys
from emonet.notes import note
from emonet.training.fit import Fit
from emonet.training.losses import evaluating, run_stacked
from emonet.training.setup import Setup
from emonet.training.stack import Stack
from emonet.training.stacked_weights import StackedWeights

_MOST_ON_CPU = 1 << 29  # bytes; a larger stack only misses the processor's caches
# vmap saves the overhead of a step, but makes convolutions grouped ones and copies activations, which costs a CPU
# more than it saves once a member's step takes several MB.
_MOST_VMAPPED, _LARGEST_VMAPPED_MEMBER = 1 << 26, 1 << 23


def fit_stacks(jobs: Iterable[Fit], setup: Setup) -> Iterator[Fit]:
    waiting: dict[tuple[str, bool], list[Fit]] = {}
    room: dict[tuple[str, bool], int] = {}
    for job in jobs:
        if (group := (job.group, job.fitted)) not in room:
            room[group] = _room(job, setup)
        waiting.setdefault(group, []).append(job)
        if len(waiting[group]) == room[group]:
            yield from _fit(waiting.pop(group), setup)
    for rest in waiting.values():
        yield from _fit(rest, setup)


def _room(job: Fit, setup: Setup) -> int:
    budget = setup.budget if setup.device.type != "cpu" else min(setup.budget, _MOST_ON_CPU)
    room = budget // member_bytes(job, setup)
    return max(1, min(room, _MOST_VMAPPED // _step_bytes(job, setup)) if _vmapped_on_cpu(job, setup) else room)


def _vmapped_on_cpu(job: Fit, setup: Setup) -> bool:
    return setup.device.type == "cpu" and type(job.model).stacked_logits is Network.stacked_logits  # type: ignore[attr-defined]


def too_large(job: Fit, setup: Setup) -> bool:
    """Whether a network that could train in a stack is faster alone. Its shapes decide, so that runs repeat."""
    return _vmapped_on_cpu(job, setup) and _step_bytes(job, setup) > _LARGEST_VMAPPED_MEMBER


def _fit(jobs: list[Fit], setup: Setup) -> list[Fit]:
    try:
        stack = Stack(jobs, setup)
        if stack.epochs_left:
            with setup.snapshots.guarding() if setup.snapshots else nullcontext():
                setup.fit(setup.make_trainer(max_epochs=stack.epochs_left), stack, jobs[0].seed)
        stack.deliver()
        setup.report(finished=len(jobs))
        return jobs
    except torch.OutOfMemoryError as error:
        if len(jobs) == 1 or torch.distributed.is_initialized():
            raise InputError(
                f"{setup.device} ran out of memory. Lower model.batch_size, or run fewer jobs on it at once."
            ) from error
    # Only here, outside the handler, has the traceback let go of the failed stack's tensors.
    note(f"A stack of {len(jobs)} networks ran out of memory on {setup.device}. It trains in halves.")
    stack = None  # type: ignore[assignment]
    gc.collect()
    torch.cuda.empty_cache()
    return _fit(jobs[: len(jobs) // 2], setup) + _fit(jobs[len(jobs) // 2 :], setup)


def member_bytes(job: Fit, setup: Setup) -> int:
    """Measure the bytes that a member like this one takes in a stack."""
    return _step_bytes(job, setup) + 32 * len(job.rows)


def _step_bytes(job: Fit, setup: Setup) -> int:
    network = cast(Network, job.model)
    batch, members, saved = (
        network.scaler(setup.take(job.rows[:1]).cpu()).repeat_interleave(network.batch_size, dim=0),
        StackedWeights([network]),
        [],
    )

    def count(tensor: Tensor) -> Tensor:
        saved.append(tensor.nbytes)
        return tensor.detach()

    with (
        evaluating(network),
        torch.enable_grad(),
        torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor),
    ):
        network.stacked_logits(members.weights([0], job.rows.new_zeros(1)), batch[None])
    # Activations have gradients and temporaries. Weights have a gradient, two moments and a few copies.
    return 3 * sum(saved) + 8 * members.values.nbytes


def why_alone(network: Network, example: Tensor) -> str:
    """Try a step on copies, and say what keeps a network out of a stack. ``example`` is a standardised batch."""
    if any(p._backward_hooks for p in network.parameters()):
        return "it has hooks on its gradients"
    try:
        alone, stacked = deepcopy(network), deepcopy(network)
    except Exception as error:
        return f"it cannot be copied ({_brief(error)})"
    keys = torch.from_numpy(draw_keys(0, 2))
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        before = _traces(alone)
        with KeyedRandom(keys[0]):
            alone.logits(example.clone())
        if changed := [name for name, trace in _traces(alone).items() if trace != before.get(name, trace)]:
            return f"its forward pass changes {changed[0].removeprefix('module.')}"
        with torch.no_grad():  # a constraint that writes through ``.data`` shows only once weights exceed it
            large = [p.mul_(1000).clone() for p in alone.parameters()]
            alone.logits(example.clone())
            if not all(map(torch.equal, large, alone.parameters())):
                return "its forward pass changes its weights"
        members = StackedWeights([stacked, stacked])
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "There is a performance drop")  # torch's word for a loop over members
                weights = members.weights([0, 1], torch.arange(2, device="cpu"))
                run_stacked(stacked, weights | {"keys": keys}, torch.stack([example, example]))[0].sum().backward()
                with evaluating(stacked):
                    stacked.stacked_logits(weights, torch.stack([example, example]))
        except Exception as error:
            return f"torch.vmap cannot batch it ({_brief(error)})"
    return ""


def _traces(network: Network) -> dict[str, object]:
    """What a stack would not carry from step to step: writes to weights, and counters in Python."""
    found: dict[str, object] = {name: (p.data_ptr(), p._version) for name, p in network.named_parameters()}
    for prefix, module in network.named_modules():
        found |= {f"{prefix}.{name}": value for name, value in vars(module).items() if isinstance(value, int | float)}
    return found


def _brief(error: Exception) -> str:
    return textwrap.shorten(str(error).partition(". ")[0] or type(error).__name__, 110, placeholder="...")
