"""Where the stages' envelopes live: in memory, or in a checkpoint folder."""

import os
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ace_gym._agent import container, records
from ace_gym._envelopes.envelopes import Envelopes
from ace_gym._errors import DataError
from ace_gym._model.problem import Problem, compiled

_HELD = 3  # stages of a checkpoint in memory: the one in work, the next, and the first


class Store:
    """All stages in memory. `revisions[t]` counts the edits of stage t, for caches to watch."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._held: dict[int, Envelopes] = {}
        self.revisions = [0] * problem.horizon
        self.cut_counts = np.zeros(problem.horizon, dtype=np.int64)

    def __getitem__(self, t: int) -> Envelopes:
        if t not in self._held:
            return self._held.setdefault(t, self._empty(t))
        return self._held[t]

    def put(self, t: int, envelopes: Envelopes) -> None:
        self._held[t] = envelopes
        self.revisions[t] += 1
        self.cut_counts[t] = envelopes.cuts.counts.sum()

    @contextmanager
    def editing(self, t: int) -> Iterator[Envelopes]:
        envelopes = self[t]
        try:
            yield envelopes
        finally:
            self.put(t, envelopes)

    def _empty(self, t: int) -> Envelopes:
        stage = compiled(self._problem).stages[t]
        return Envelopes.empty(stage.modes, stage.states.size)


class Checkpoint(Store):
    """One file per stage, replaced atomically, with only a few stages in memory.

    Each stage's file is true by itself, so any mix of older and newer ones is a valid agent.
    """

    def __init__(self, problem: Problem, folder: str | os.PathLike[str]) -> None:
        super().__init__(problem)
        self._folder, self._lock = Path(folder).absolute(), threading.RLock()
        manifest = self._folder / "problem.ace"
        if not manifest.exists():
            if any(self._folder.glob("stage-*.ace")):
                raise DataError(f"{folder} holds stages but no problem.ace. Use an empty folder.")
            header, arrays = records.identity_record(problem)
            contents = {"kind": "checkpoint", "run": uuid.uuid4().hex, "problem": header}
            container.write(manifest, contents, arrays)
        header, stored = container.read(manifest)
        with records.parsing(manifest):
            records.check_identity(folder, header["problem"], stored, problem)
            self._run = header["run"]
        for t in range(problem.horizon):
            self.cut_counts[t] = self[t].cuts.counts.sum()

    def __getitem__(self, t: int) -> Envelopes:
        with self._lock:
            envelopes = self._held.pop(t, None) or self._read(t)
            self._hold(t, envelopes)
            return envelopes

    def put(self, t: int, envelopes: Envelopes) -> None:
        with self._lock:
            super().put(t, envelopes)
            self._hold(t, envelopes)
            header = {"kind": "stage", "run": self._run, "t": t}
            container.write(self._path(t), header, records.stage_record(envelopes), sync=False)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy must neither depend on the folder nor write to it.
        copy = Store(self._problem)
        for t in range(self._problem.horizon):
            copy.put(t, self[t])
        return Store, (self._problem,), vars(copy)

    def _hold(self, t: int, envelopes: Envelopes) -> None:
        self._held[t] = envelopes
        while len(self._held) > _HELD:
            del self._held[next(iter(self._held))]

    def _path(self, t: int) -> Path:
        return self._folder / f"stage-{t:06}.ace"

    def _read(self, t: int) -> Envelopes:
        path = self._path(t)
        if not path.exists():
            return self._empty(t)
        try:
            header, arrays = container.read(path)
            if (header.get("run"), header.get("t")) != (self._run, t):
                raise DataError(f"{path} belongs to another checkpoint or stage.")
            with records.parsing(path):
                return records.read_stage(arrays, compiled(self._problem).stages[t])
        except DataError as error:
            raise DataError(f"{error} Deleting it loses only that stage.") from error
