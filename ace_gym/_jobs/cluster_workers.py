"""Runs jobs on a Dask cluster. Results come back to the client, so no disk need be shared."""

import sys
from collections.abc import Callable
from typing import Any

from ace_gym._errors import ModelError
from ace_gym._extras import require
from ace_gym._jobs.job import Failure, Job, Output
from ace_gym._jobs.run_one_job import work


class ClusterWorkers:
    """Dask gives a dead worker's job to another, and fails a job that keeps killing them."""

    room = sys.maxsize  # the scheduler queues jobs, and an adaptive cluster grows with its queue

    def __init__(self, address: str, say: Callable[[str], None]) -> None:
        require("cluster", "--cluster")
        from distributed import Client, as_completed

        try:
            self._client: Any = Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ModelError(
                f"No Dask scheduler answers at '{address}' ({error}). Start one with `dask "
                "scheduler`, and pass the address that it prints."
            ) from None
        if not self._client.nthreads():
            say(f"The scheduler has no workers yet. Start some with: dask worker {address}")
        self._ended = as_completed(loop=self._client.loop)
        self._jobs: dict[Any, Job] = {}

    def submit(self, job: Job, inputs: list[Output]) -> None:
        parcel = _Parcel(job, inputs)
        try:
            future = self._client.submit(_open, parcel, pure=False, priority=-len(self._jobs))
        except Exception as error:
            raise ModelError(
                f"The cluster takes no more jobs ({error}). Finished runs are kept for a rerun."
            ) from None
        self._jobs[future] = job
        self._ended.add(future)

    def next(self) -> tuple[Job, Output | Failure]:
        """Wait for a job to end."""
        future = next(self._ended)
        try:
            result = future.result()
        except Exception as error:
            result = Failure(f"{type(error).__name__}: {error}")
        return self._jobs.pop(future), result

    def close(self) -> None:
        self._client.close()


class _Parcel:
    """Hides a job's arguments from Dask, which would search them for tasks and keys."""

    def __init__(self, job: Job, inputs: list[Output]) -> None:
        self.arguments = job.kind, job.settings, inputs


def _open(parcel: _Parcel) -> Output | Failure:
    return work(*parcel.arguments)
