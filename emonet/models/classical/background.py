"""Make long calls into scikit-learn interruptible.

Python handles a signal only between two statements of the main thread, and Lightning acts on SIGTERM only between
two training steps. A call that takes an hour would hold up both. So it runs in a daemon thread, which the process
does not wait for when it exits.
"""

import atexit
import contextvars
import ctypes
import sys
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future, wait
from typing import TypeVar

from emonet.models.base import Figures

Result = TypeVar("Result")

_POLL_SECONDS = 0.2
_GRACE_SECONDS = 1.0  # for a cancelled call to return

_running: set[threading.Thread] = set()


def in_background(function: Callable[[], Result]) -> Generator[Figures, None, Result]:
    """Call ``function`` in a thread. Inside ``solve``, write ``result = yield from in_background(function)``.

    It yields empty figures a few times a second until the call ends, and nothing at all if the call is quick.
    An exception of ``function`` is raised here.
    """
    import sklearn  # inference does without it

    outcome: Future[Result] = Future()
    config = sklearn.get_config()  # each thread has its own

    def call() -> None:
        try:
            with sklearn.config_context(**config):
                result = function()
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(result)
        finally:
            _running.discard(thread)

    # The copied context lets the call's notes reach the run.
    thread = threading.Thread(target=contextvars.copy_context().run, args=(call,), daemon=True)
    _running.add(thread)
    thread.start()
    try:
        while not wait([outcome], _POLL_SECONDS).done:
            yield {}
    finally:
        if not outcome.done() and not sys.is_finalizing():
            _cancel(thread)
    return outcome.result()


def call_interruptibly(function: Callable[[], Result]) -> Result:
    """Return ``function()``, and let Ctrl-C through meanwhile. This is for calls outside ``solve``."""
    steps = in_background(function)
    while True:
        try:
            next(steps)
        except StopIteration as finished:
            return finished.value


def _cancel(thread: threading.Thread) -> None:
    """Raise ``SystemExit`` in a thread at its next Python statement, and wait a moment for that.

    Compiled loops, such as libsvm's, reach no statement: they run until they finish or the process ends.
    """
    if thread.ident is not None and thread.is_alive():
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident), ctypes.py_object(SystemExit))
        thread.join(_GRACE_SECONDS)


@atexit.register
def _abandon_running_calls() -> None:
    """Keep calls that are still running from crashing the exit. After SIGTERM, nothing else cancels them."""
    for thread in list(_running):
        _cancel(thread)
    if _running and sys.platform == "linux":
        # Once Python has finished, C's exit() tears OpenBLAS down under the running call, which then segfaults.
        # glibc first calls what on_exit was given, with the exit code. _exit ends the process there.
        libc = ctypes.CDLL(None)
        if hasattr(libc, "on_exit"):
            libc.on_exit(libc._exit, None)
