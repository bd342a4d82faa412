"""Runs jobs in worker processes on this machine. A worker that dies takes only its own job."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from typing import Any, NamedTuple

from ace_gym._jobs.job import Failure, Job, Output
from ace_gym._jobs.run_one_job import work

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _Worker(NamedTuple):
    process: Any
    pipe: Any

    def has_ended(self) -> bool:
        """Whether it has answered or died. On Windows, asking a dead one's pipe raises."""
        try:
            return self.pipe.poll() or not self.process.is_alive()
        except (EOFError, OSError):
            return True

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def all_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalWorkers:
    """`ProcessPoolExecutor` will not do: one death there fails every job in it."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._idle: list[_Worker] = []
        self._busy: dict[_Worker, Job] = {}

    @property
    def room(self) -> int:
        return self._count - len(self._busy)

    def submit(self, job: Job, inputs: list[Output]) -> None:
        while self._idle and not self._idle[-1].process.is_alive():
            self._idle.pop().stop()
        worker = self._idle.pop() if self._idle else _start()
        self._busy[worker] = job
        with suppress(OSError):  # `next` reports the death
            worker.pipe.send((job.kind, job.settings, inputs))

    def next(self) -> tuple[Job, Output | Failure]:
        """Wait for a job to end."""
        ended: list[_Worker] = []
        while not ended:  # a dead worker's own children can hold its pipe open
            with suppress(OSError):
                wait([worker.pipe for worker in self._busy], timeout=1)
            ended = [worker for worker in self._busy if worker.has_ended()]
        worker, result = ended[0], None
        with suppress(EOFError, OSError):
            result = worker.pipe.recv() if worker.pipe.poll() else None
        if result is None:
            worker.process.join(5)
            result = Failure(f"Its process ended with the code {worker.process.exitcode}.")
            worker.stop()
        else:
            self._idle.append(worker)
        return self._busy.pop(worker), result

    def close(self) -> None:
        for worker in [*self._idle, *self._busy]:
            worker.stop()


def _start() -> _Worker:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs,))
    with _one_thread():
        process.start()
    theirs.close()
    return _Worker(process, ours)


@contextmanager
def _one_thread() -> Iterator[None]:
    """A new process reads these before any of our code runs in it."""
    unset = [name for name in _THREAD_LIMITS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # or ACE would pass Ctrl-C off as a finished run
    threading.Thread(target=_follow_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(work(*pipe.recv()))


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
