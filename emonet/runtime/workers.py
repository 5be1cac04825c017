"""One process for each device of a run.

A library's pool would give no progress, would not end its workers with their parent, and would not join them for DDP.
"""

import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NoReturn, cast

import psutil
import torch

from emonet.errors import InputError
from emonet.notes import collect_notes, note

Work = Callable[[Callable[[float], None]], None]  # called with a function to which it reports its progress
Group = tuple[Path, str]  # a file to meet at, which does not exist yet, and the backend

_GRACE = 20  # seconds for a worker to take its snapshot


def run_workers(works: Sequence[Work], advance: Callable[[list[float]], None], group: Group | None = None) -> None:
    """Run each of ``works`` in a new process, and pass on their progress, warnings and first error.

    With ``group``, the processes join up for DDP. They never run the command again, as Lightning's own launcher
    would, so a sweep is safe.
    """
    context = multiprocessing.get_context("spawn")
    threads = max(1, torch.get_num_threads() // len(works))
    processes = []
    ranks = {}  # of the workers that are running, by the pipe that each writes to
    try:
        for rank, work in enumerate(works):
            receiver, sender = context.Pipe(duplex=False)
            process = context.Process(target=_serve, args=(work, sender, rank, len(works), threads, group))
            processes.append(process)
            with _spawning():
                process.start()
            sender.close()
            ranks[receiver] = rank
        _relay_messages(ranks, processes, advance)
    finally:
        for process in processes:
            process.kill()
            process.join()


def _relay_messages(ranks: dict[Any, int], processes: Sequence[Any], advance: Callable[[list[float]], None]) -> None:
    """Pass on what the workers send, until all are done or one fails."""
    progress = [0.0] * len(processes)
    while ranks:
        for receiver in cast(list[Connection], wait(list(ranks))):
            rank = ranks[receiver]
            try:
                kind, value = receiver.recv()
            except EOFError:
                _raise_for_dead_worker(rank, processes)
            if kind == "progress":
                progress[rank] = value
                advance(progress)
            elif kind == "note":
                note(value)
            elif kind == "error":
                raise value
            else:
                del ranks[receiver]
                processes[rank].join()


def _raise_for_dead_worker(rank: int, processes: Sequence[Any]) -> NoReturn:
    """End the run after a worker has gone without a word. After SIGTERM, the others may take their snapshots."""
    processes[rank].join(_GRACE)
    if processes[rank].exitcode in (-signal.SIGTERM, 128 + signal.SIGTERM):
        _terminate(processes)
        raise SystemExit(128 + signal.SIGTERM) from None
    raise InputError(f"Worker {rank} was killed, perhaps for lack of memory. Run again to resume.") from None


def _terminate(processes: Sequence[Any]) -> None:
    for process in processes:
        process.terminate()
    for process in processes:
        process.join(_GRACE)


@contextmanager
def _spawning() -> Iterator[None]:
    """Make "spawn" the start method for a while.

    A child adopts its parent's start method. In a joblib worker that is "loky", which a new process lacks.
    """
    before = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method("spawn", force=True)
    try:
        yield
    finally:
        multiprocessing.set_start_method(before, force=True)


def _serve(work: Work, pipe: Connection, rank: int, size: int, threads: int, group: Group | None) -> None:
    """Do ``work`` in a worker. It sends (kind, value) through ``pipe``, and last of all "done" or "error"."""
    threading.Thread(target=_die_with_parent, daemon=True).start()
    torch.set_num_threads(threads)
    outcome: tuple[str, Any] = ("done", None)
    try:
        if group:
            _join_group(*group, rank, size)
        with collect_notes(lambda text: pipe.send(("note", text))):
            work(lambda done: pipe.send(("progress", done)))
    except (InputError, OSError) as error:
        outcome = ("error", error)
    except Exception:
        outcome = ("error", RuntimeError(f"Worker {rank} failed:\n{traceback.format_exc()}"))
    pipe.send(outcome)


def _join_group(meeting: Path, backend: str, rank: int, size: int) -> None:
    """Join the process group of DDP."""
    os.environ["LOCAL_RANK"] = str(rank)
    # Gloo would listen where the host's name points: on the network, or nowhere. All ranks are on this machine.
    loopback = _loopback_interface()
    if loopback and sys.platform != "win32":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", loopback)
    # Not a file:// address: torch does not decode the spaces and accents in one.
    store = torch.distributed.FileStore(str(meeting), size)
    torch.distributed.init_process_group(backend, store=store, rank=rank, world_size=size)


def _loopback_interface() -> str | None:
    for name, addresses in psutil.net_if_addrs().items():
        if any(entry.address == "127.0.0.1" for entry in addresses):
            return name
    return None


def _die_with_parent() -> None:
    """Exit when the parent does. An orphan would go on writing into a folder that a resumed run now owns."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
