"""Runs the Bellman kernel on a batch: over threads, and in calls that can be interrupted.

The clock only decides how the batch is cut up. No answer depends on that.
"""

import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._jit import Packed
from ace_gym._kernel import kernels
from ace_gym._kernel.bellman import STATUS, solve_states
from ace_gym._kernel.records import DenseFuture, DenseStage
from ace_gym._kernel.types import UNFINISHED
from ace_gym._solvers.tables import Future
from ace_gym._solvers.threads import for_each

_SHORTEST = 3e-4  # seconds; a shorter piece of work is not worth handing to another thread
_PIECES_PER_THREAD = 3  # so that threads finish together though states differ
_FIRST_GUESS = 1e-4  # seconds for a state, until one has been timed
_LONG = 0.1  # seconds; a state that takes longer would outlast the kernel's patience
_POLLING = 0.05  # seconds between polls while such a state is solved


class KernelCalls:
    def __init__(self, stage: DenseStage) -> None:
        self.stage = Packed(stage)
        self._seconds: dict[tuple[int, int], float] = {}  # per state

    def solve(
        self,
        future: Future,
        states: Floats,
        requests: Ints,
        upper_sweeps: int,
        tolerated: float,
        results: Floats,
        reached: Floats,
        threads: int,
        poll: Callable[[], None] | None,
    ) -> None:
        """Fill in `results` and `reached`; see `solve_states`."""
        tables = (*future.cuts, *future.points, *future.fences)
        ahead = Packed(DenseFuture(future.weights, *tables, future.steepness))
        job, stop = (results.shape[1], upper_sweeps), np.zeros(1, dtype=np.int64)

        def call(stage: Packed, part: slice) -> None:
            asked = (states[part], requests[part], upper_sweeps, tolerated)
            kernels(solve_states, stage, ahead, *asked, results[part], reached[part])

        def run(part: slice) -> None:
            start, end, long = part.start, part.stop, self._seconds.get(job, 0.0) > _LONG
            while start < end and not stop[0]:
                if poll:
                    poll()
                began, done = time.perf_counter(), 1
                if long:
                    patient = Packed(self.stage.value._replace(patience=sys.maxsize, stop=stop))
                    _watching(partial(call, patient, slice(start, start + 1)), stop, poll)
                else:
                    call(self.stage, slice(start, end))
                    done = end - start
                    if results[end - 1, 0, STATUS] == UNFINISHED:
                        done = int((results[start:end, 0, STATUS] == UNFINISHED).argmax())
                self._seconds[job] = (time.perf_counter() - began) / max(done, 1)
                start, long = start + done, not done or self._seconds[job] > _LONG

        try:
            each = self._seconds.get(job, _FIRST_GUESS)
            for_each(run, _pieces(len(states), each, threads), threads)
        finally:
            stop[0] = 1


def _watching(work: Callable[[], None], stop: Ints, poll: Callable[[], None] | None) -> None:
    """Do long work on another thread, and poll on this one. Whatever is raised here stops it."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        try:
            while not wait([running], _POLLING).done:
                if poll:
                    poll()
        except BaseException:
            stop[0] = 1
            raise
    running.result()


def _pieces(count: int, seconds: float, threads: int) -> list[slice]:
    wanted = min(count * seconds / _SHORTEST, _PIECES_PER_THREAD * threads if threads > 1 else 1)
    step = max(-(-count // max(int(wanted), 1)), 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
