"""Spreads a batch of solves over Dask workers.

All that is learnt stays with the client. A task carries its whole question, so Dask can give a dead
worker's tasks to another, and any worker gives the answer that a local solve would.
"""

import pickle
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ace_gym._arrays import Floats, Ints
from ace_gym._errors import ModelError
from ace_gym._extras import require
from ace_gym._model.program import Program
from ace_gym._solvers.bellman import BellmanSolver, Solved
from ace_gym._solvers.tables import Future, Table

_WAIT = 0.1  # seconds between two looks at the clock, while the workers solve
_KEPT = 128  # solvers that a worker holds ready


class Cluster:
    def __init__(self, client_or_address: Any, fast: bool) -> None:
        require("cluster", "cluster=")
        from distributed import Client

        self._client: Any = client_or_address
        self._fast = fast
        if isinstance(client_or_address, str) or hasattr(client_or_address, "scheduler_address"):
            try:
                self._client = Client(client_or_address, set_as_default=False)
            except (OSError, ValueError) as error:
                raise ModelError(
                    f"No Dask scheduler answers at '{client_or_address}' ({error}). Start one with "
                    "`dask scheduler`, and pass the address that it prints."
                ) from None
            weakref.finalize(self, self._client.close)
        elif not isinstance(client_or_address, Client):
            raise ModelError(
                f"cluster is a Dask client or a scheduler's address: got {client_or_address!r}."
            )
        self._shipped: weakref.WeakKeyDictionary[Program, Any] = weakref.WeakKeyDictionary()

    def suits(self, solver: BellmanSolver) -> bool:
        """A solver that keeps cuts between calls would answer differently on each worker."""
        return not solver.keeps_cuts

    def solve(
        self,
        solver: BellmanSolver,
        future: Future,
        states: Floats,
        modes: Ints,
        first: Ints,
        count: int,
        poll: Callable[[], None],
        **options: Any,
    ) -> Solved:
        """Do as `solver.solve`. Whatever the workers cannot finish is solved here."""
        pieces = np.array_split(np.arange(len(states)), max(min(self._slots(), len(states)), 1))
        ahead = future._replace(cuts=_trimmed(future.cuts), points=_trimmed(future.points))
        questions = [(ahead, states[rows], modes[rows], first[rows], count) for rows in pieces]
        tasks = [self._submit(solver, question, options) for question in questions]
        answers = []
        try:
            for task, question in zip(tasks, questions, strict=True):
                answer = self._result(task, poll)
                answers.append(answer or solver.solve(*question, poll=poll, **options))
        finally:
            for task in filter(None, tasks):
                task.release()
        return Solved(*(np.concatenate(arrays) for arrays in zip(*answers, strict=True)))

    def _slots(self) -> int:
        """Return how many tasks can run at once: none, if the workers or the scheduler are gone."""
        if self._client.status != "running":
            return 0
        try:
            return sum(self._client.nthreads().values())
        except OSError:
            return 0

    def _submit(self, solver: BellmanSolver, question: tuple, options: dict[str, Any]) -> Any:
        if self._client.status != "running":
            return None
        if solver.program not in self._shipped:
            # The scheduler keeps a task's arguments, unlike scattered data, and can run it again.
            recipe = pickle.dumps((replace(solver.program, sources=(), names=()), self._fast))
            self._shipped[solver.program] = self._client.submit(bytes, recipe, pure=False)
        parcel = pickle.dumps((question, options))  # or Dask would search it for tasks
        return self._client.submit(_answer, self._shipped[solver.program], parcel, pure=False)

    def _result(self, task: Any, poll: Callable[[], None]) -> Solved | None:
        """Return None where the task failed, so that a local solve raises the proper error."""
        while task is not None:
            poll()
            try:
                return task.result(_WAIT)
            except TimeoutError:
                if not self._slots():
                    break
            except Exception:
                break
        return None


def _trimmed(table: Table) -> Table:
    return Table(table.data[..., : max(table.counts.max(), 1)].copy(), table.counts)


@lru_cache(_KEPT)
def _solver(recipe: bytes) -> BellmanSolver:
    return BellmanSolver(*pickle.loads(recipe))


def _answer(recipe: bytes, parcel: bytes) -> Solved:
    question, options = pickle.loads(parcel)
    return _solver(recipe).solve(*question, **options)
