"""Additions to Hydra's submitit launcher: print job ids, survive a killed job, and snapshot before a requeue."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from hydra.core.utils import JobReturn, JobStatus

from emonet.errors import InputError

_GRACE_SECONDS = 20  # for a fit to stop; the warning of the time limit comes 30 or more before it


@contextmanager
def watching_jobs(on_death: Callable[[int, str], None]) -> Iterator[None]:
    """Print the id and the log of each job that submitit starts, and let the sweep go on if one is killed.

    ``on_death`` is called with the number of a job that ended without a result, and a message that says why.

    Hydra takes launchers from its own plugins alone, so the executor is wrapped, rather than the launcher subclassed.
    """
    from submitit import AutoExecutor

    submit = AutoExecutor.map_array

    def submit_and_watch(
        executor: Any, launcher: Any, overrides: Any, keys: Any, numbers: Any, *rest: Any
    ) -> list[_WatchedJob]:
        try:
            jobs = submit(executor, launcher, overrides, keys, numbers, *rest)
        except RuntimeError as error:  # submitit's own errors are of this kind
            raise InputError(f"The jobs were refused: {error}\nCheck the settings under hydra.launcher.") from None
        for number, job in zip(numbers, jobs, strict=True):
            print(f"Run {number} is job {job.job_id}. Its log: {job.paths.stderr}", file=sys.stderr, flush=True)
        return [_WatchedJob(job, number, on_death) for number, job in zip(numbers, jobs, strict=True)]

    AutoExecutor.map_array = submit_and_watch  # type: ignore[assignment, method-assign]
    try:
        yield
    finally:
        del AutoExecutor.map_array  # it is inherited


class _WatchedJob:
    """A job whose death does not keep Hydra from waiting for the others."""

    def __init__(self, job: Any, number: int, on_death: Callable[[int, str], None]) -> None:
        self.job = job
        self.number = number
        self.on_death = on_death

    def results(self) -> list[JobReturn]:
        try:
            return self.job.results()
        except RuntimeError:
            self.on_death(
                self.number,
                f"Job {self.job.job_id} ended without a result (state {self.job.state}). See {self.job.paths.stderr}. "
                "If it lacked time or memory, raise hydra.launcher.timeout_min or mem_gb. Run again to resume.",
            )
            return [JobReturn(status=JobStatus.COMPLETED, _return_value=0.0)]


@contextmanager
def stopping_before_requeue() -> Iterator[None]:
    """Let a running fit save a snapshot before its job is requeued.

    Slurm sends a signal shortly before the time limit, on which submitit requeues the job and exits at once. Here a
    running fit first gets a SIGTERM, on which it saves and exits. The job is requeued then, or when the grace period
    ends. A SIGTERM from outside requeues nothing, since scancel sends one too.
    """
    if "SUBMITIT_FOLDER" not in os.environ:
        yield
        return
    from submitit import JobEnvironment

    time_limit_signal = JobEnvironment._usr_sig()
    requeue = signal.getsignal(time_limit_signal)
    if not callable(requeue):  # a command that some other job has started
        yield
        return
    idle_sigterm_handler = signal.getsignal(signal.SIGTERM)

    def requeue_now(*_: Any) -> None:
        requeue(time_limit_signal, None)

    def on_time_limit(*_: Any) -> None:
        fit_is_running = signal.getsignal(signal.SIGTERM) != idle_sigterm_handler  # a fit installs its own
        if fit_is_running:
            signal.alarm(_GRACE_SECONDS)
            signal.raise_signal(signal.SIGTERM)
        else:
            requeue_now()

    previous_alarm_handler = signal.signal(signal.SIGALRM, requeue_now)
    signal.signal(time_limit_signal, on_time_limit)
    try:
        yield
    except SystemExit:
        grace_left = signal.alarm(0)  # zero unless on_time_limit stopped the fit
        if grace_left:
            requeue_now()
        raise
    finally:
        signal.alarm(0)
        signal.signal(time_limit_signal, requeue)
        signal.signal(signal.SIGALRM, previous_alarm_handler)
