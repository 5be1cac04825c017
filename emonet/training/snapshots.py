"""The state of unfinished training, from which an interrupted run goes on."""

import hashlib
import io
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from emonet.files import atomic

_HOLD_SECONDS = 1.0  # between copies in memory, so that short epochs do not pay for one each


class Snapshots:
    """Named states in ``folder``. A running fit saves one every ``interval`` seconds, and one when it ends.

    Without ``writes`` they are only read, as on all ranks of DDP but the first.
    """

    def __init__(self, folder: Path, interval: float, *, writes: bool = True) -> None:
        self.folder = folder
        self.interval = interval
        self.writes = writes
        self._saved_at = time.monotonic()
        self._copied_at = self._saved_at
        self._copy: tuple[str, bytes] | None = None  # the name and the content of a state that is not on disk

    @property
    def due(self) -> bool:
        """Whether it is time to write a state to disk."""
        return self.writes and time.monotonic() - self._saved_at >= self.interval

    def save(self, name: str, state: Any) -> None:
        if self.writes:
            with atomic(self.path(name)) as file:
                torch.save(state, file)
        self._saved_at = time.monotonic()
        self._copy = None

    def offer(self, name: str, state: Callable[[], Any], *, urgent: bool = False) -> None:
        """After an epoch, save ``state()`` if that is due. If not, hold a copy for ``saving_on_interrupt``."""
        if self.due or urgent:
            self.save(name, state())
            return
        has_recent_copy = self._copy is not None and time.monotonic() - self._copied_at < _HOLD_SECONDS
        if self.writes and not has_recent_copy:
            buffer = io.BytesIO()
            torch.save(state(), buffer)
            self._copy = (name, buffer.getvalue())
            self._copied_at = time.monotonic()

    @contextmanager
    def saving_on_interrupt(self) -> Iterator[None]:
        """Save the copy in memory if SIGTERM or Ctrl-C ends a fit, which they do in the middle of an epoch."""
        try:
            yield
        except (SystemExit, KeyboardInterrupt):
            if self._copy:
                name, content = self._copy
                with atomic(self.path(name)) as file:
                    file.write(content)
            raise
        finally:
            self._copy = None

    def load(self, name: str) -> Any:
        """Give a state, or ``None``."""
        try:
            return torch.load(self.path(name), map_location="cpu", weights_only=True)
        except Exception:  # absent or damaged: either way the work is done again
            return None

    def path(self, name: str) -> Path:
        return self.folder / f"{hashlib.sha256(name.encode()).hexdigest()[:24]}.pt"


def random_state(device: torch.device) -> dict[str, Any]:
    """Give the state of the generators that a fit on ``device`` draws from, as entries of a snapshot."""
    state = {"random": torch.get_rng_state()}
    if device.type == "cuda":
        state["cuda_random"] = torch.cuda.get_rng_state(device)
    return state


def restore_random(state: dict[str, Any], device: torch.device) -> None:
    """Put back what ``random_state`` gave."""
    torch.set_rng_state(state["random"])
    if device.type == "cuda" and "cuda_random" in state:  # a run may resume on another kind of device
        torch.cuda.set_rng_state(state["cuda_random"], device)
